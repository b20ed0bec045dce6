//! The files of an AOF.

use std::convert::Infallible;

use redoubt_persistence::aof::{Ending, Manifest, Scanner};
use redoubt_resp::command_bytes;

use crate::{Target, owned};

pub const LOG: Target = Target { name: "aof", check: log, seeds: logs };

pub const MANIFEST: Target = Target {
    name: "aof-manifest",
    check: manifest,
    seeds: || {
        owned([
            "# note\nfile \"a b.rdb\" seq 2 type b\nfile h seq 1 type h\nfile i seq 3 type i startoffset 7\n",
        ])
    },
};

fn logs() -> Vec<Vec<u8>> {
    let set = command_bytes(&["SET", "key", "value"]);
    let notes = format!("#TS:1700000000\r\n#REPLID:{} epoch\r\n#REPL:90 3 {}\r\n", "a".repeat(40), set.len());
    vec![
        [notes.as_bytes(), &set].concat(),
        [command_bytes(&["MULTI"]), set, command_bytes(&["EXEC"])].concat(),
    ]
}

/// Cutting a file where its good part ends, as a repair does, leaves a clean file with the same commands.
fn log(input: &[u8]) -> bool {
    let (commands, good_length, ending) = scan(input);
    assert_eq!(ending == Ending::Clean, good_length == input.len());
    let (kept, _, repaired) = scan(&input[..good_length]);
    assert_eq!((kept, repaired), (commands, Ending::Clean));
    ending == Ending::Clean
}

fn scan(input: &[u8]) -> (Vec<Vec<u8>>, usize, Ending) {
    let (mut scanner, mut commands) = (Scanner::new(input, 0, None), Vec::new());
    while let Some(batch) = scanner.next_batch().expect("memory can be read") {
        let Ok(()) = batch.replay(|_, words| {
            commands.push(command_bytes(words));
            Ok::<_, Infallible>(())
        });
    }
    let scan = scanner.finish().expect("memory can be read");
    (commands, scan.good_length as usize, scan.ending)
}

/// A manifest names only files in its own folder, and reads back.
fn manifest(input: &[u8]) -> bool {
    let Ok(manifest) = Manifest::parse(input) else { return false };
    assert!(manifest.parts().chain(&manifest.history).all(|part| !part.name.contains('/')));
    let text = manifest.to_string();
    // Quoting can take a name of hundreds of bytes past the length that a line may have.
    if text.lines().all(|line| line.len() < 1024) {
        assert_eq!(Manifest::parse(text.as_bytes()), Ok(manifest));
    }
    true
}
