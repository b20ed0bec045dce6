//! `kubectl redoubt`. It needs nothing but the API server, and no password: changes go through the operator.

mod actions;
mod gauges;
mod render;
mod session;
mod status;
mod tree;

use std::error::Error;
use std::ffi::OsString;
use std::io;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use self::actions::Waiting;
use self::session::{Flags, Session};

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

/// Shows and steers RedisCluster and RedisSentinel resources.
///
/// A RESOURCE is NAME, or KIND/NAME as in rdc/cache and redissentinel/queue.
#[derive(Parser)]
#[command(name = "kubectl-redoubt", bin_name = "kubectl redoubt", version)]
struct Arguments {
    #[command(flatten)]
    flags: Flags,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show shards, pods, zones, roles, slots, lag and memory.
    Status(status::Options),
    /// Open an authenticated prompt on a primary, or run one command there.
    Cli {
        resource: String,
        /// Use this pod instead.
        #[arg(long)]
        pod: Option<String>,
        /// Arguments for redoubt-cli, such as: -- GET greeting
        #[arg(last = true)]
        arguments: Vec<OsString>,
    },
    /// Make a replica its shard's primary, with no write lost.
    Switchover {
        resource: String,
        /// The pod to promote. By default, a replica that is in sync.
        #[arg(long, value_name = "POD")]
        to: Option<String>,
        /// The shard, if there are several and --to is not given.
        #[arg(long, conflicts_with = "to")]
        shard: Option<u32>,
        #[command(flatten)]
        waiting: Waiting,
    },
    /// Replace every pod, one at a time, with no write lost.
    Restart {
        resource: String,
        #[command(flatten)]
        waiting: Waiting,
    },
    /// Take a backup now, to the resource's backup.destination.
    Backup {
        resource: String,
        /// The name of the RedisBackup. By default, one is generated.
        #[arg(long)]
        name: Option<String>,
        #[command(flatten)]
        waiting: Waiting,
    },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    // As in kubectl, every failure exits with 1, a mistake in the arguments too.
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => {
            _ = error.print();
            return u8::from(error.use_stderr()).into();
        }
    };
    let Err(error) = run(arguments).await else { return ExitCode::SUCCESS };
    if error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    match error.downcast_ref() {
        Some(kube::Error::Api(status)) => {
            eprintln!("Error from server ({}): {}", status.reason, status.message)
        }
        _ => {
            let cause = std::iter::successors(error.source(), |&cause| cause.source()).last();
            eprintln!("error: {error}{}", cause.map(|cause| format!(": {cause}")).unwrap_or_default());
        }
    }
    ExitCode::FAILURE
}

async fn run(Arguments { flags, command }: Arguments) -> Result {
    let session = Session::open(flags).await?;
    match command {
        Command::Status(options) => status::show(&session, &options).await,
        Command::Cli { resource, pod, arguments } => {
            actions::cli(&session, &session.find(&resource).await?, pod, arguments)
        }
        Command::Switchover { resource, to, shard, waiting } => {
            actions::switchover(&session, &session.find(&resource).await?, to, shard, waiting).await
        }
        Command::Restart { resource, waiting } => {
            actions::restart(&session, &session.find(&resource).await?, waiting).await
        }
        Command::Backup { resource, name, waiting } => {
            actions::backup(&session, &session.find(&resource).await?, name, waiting).await
        }
    }
}
