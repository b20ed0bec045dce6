//! A real S3-compatible server, rclone's, over a temporary folder.

use std::io::{self, Read};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{fs, thread};

use tempfile::TempDir;

use crate::{Ports, Process, peer_path, wait_until};

/// A running server with one bucket. Dropping it kills it.
pub struct ObjectServer {
    _process: Process,
    _ports: Ports,
    address: SocketAddr,
    root: TempDir,
}

impl ObjectServer {
    /// The bucket's name.
    pub const BUCKET: &str = "backups";
    /// The only credentials that it takes.
    pub const CREDENTIALS: [(&str, &str); 2] =
        [("AWS_ACCESS_KEY_ID", "tester"), ("AWS_SECRET_ACCESS_KEY", "sesame")];

    /// Starts it on an address of this machine, and waits until it listens.
    pub fn start(ip: Ipv4Addr) -> Self {
        let (root, ports) =
            (TempDir::with_prefix("redoubt-s3-").expect("a temporary folder"), Ports::claim(1));
        fs::create_dir(root.path().join(Self::BUCKET)).expect("a folder for the bucket");
        let (address, [(_, id), (_, key)]) = (SocketAddr::from((ip, ports.first())), Self::CREDENTIALS);
        let mut command = Command::new(peer_path("rclone"));
        command.args(["serve", "s3", "--config=", "--quiet"]).arg(root.path());
        command.arg(format!("--addr={address}")).arg(format!("--auth-key={id},{key}"));
        command.stdin(Stdio::null()).stderr(Stdio::null());
        let process = Process::spawn(command).expect("rclone starts");
        wait_until("rclone to listen", || TcpStream::connect(address).is_ok());
        Self { _process: process, _ports: ports, address, root }
    }

    /// Its URL.
    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The URL of a relay to it, which cuts each connection that has sent `limit` bytes.
    pub fn endpoint_cut_after(&self, limit: u64) -> String {
        let (listener, address) = (TcpListener::bind((self.address.ip(), 0)).expect("a port"), self.address);
        let endpoint = format!("http://{}", listener.local_addr().expect("it is bound"));
        thread::spawn(move || {
            for (client, server) in
                listener.incoming().flatten().map_while(|it| Some((it, TcpStream::connect(address).ok()?)))
            {
                thread::spawn(move || relay(&client, &server, limit));
            }
        });
        endpoint
    }

    /// Writes an object, as another client would. The server would not notice a change of its file.
    pub fn put(&self, place: &str, contents: impl AsRef<[u8]>) {
        let file = tempfile::NamedTempFile::new().expect("a temporary file");
        fs::write(&file, contents).expect("it can be written");
        self.request(
            &["copyto", "--ignore-times", "--s3-no-check-bucket", &file.path().to_string_lossy()],
            place,
        );
    }

    /// Deletes an object.
    pub fn delete(&self, place: &str) {
        self.request(&["deletefile"], place);
    }

    fn request(&self, words: &[&str], place: &str) {
        let [(_, id), (_, key)] = Self::CREDENTIALS;
        let remote = format!(
            ":s3,provider=Rclone,endpoint='{}',access_key_id={id},secret_access_key={key}",
            self.endpoint()
        );
        let mut command = Command::new(peer_path("rclone"));
        command.env_clear().arg("--config=").args(words).arg(format!(
            "{remote}:{}/{}",
            Self::BUCKET,
            key_of(place)
        ));
        let output = command.output().expect("rclone runs");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    /// The file or folder behind a URL or a path in the bucket, for reading.
    pub fn file(&self, place: &str) -> PathBuf {
        self.root.path().join(Self::BUCKET).join(key_of(place))
    }

    /// The names of the folders under `place` that have a manifest, in order.
    pub fn backups(&self, place: &str) -> Vec<String> {
        let folders = fs::read_dir(self.file(place)).into_iter().flatten().flatten();
        let whole = folders.filter(|folder| folder.path().join("manifest.json").exists());
        let mut names = Vec::from_iter(whole.map(|folder| folder.file_name().to_string_lossy().into_owned()));
        names.sort();
        names
    }
}

fn key_of(place: &str) -> &str {
    place.strip_prefix(&format!("s3://{}/", ObjectServer::BUCKET)).unwrap_or(place)
}

fn relay(client: &TcpStream, server: &TcpStream, limit: u64) {
    thread::scope(|scope| {
        scope.spawn(|| io::copy(&mut &*server, &mut &*client));
        _ = io::copy(&mut client.take(limit), &mut &*server);
        _ = [client, server].map(|stream| stream.shutdown(Shutdown::Both));
    });
}
