//! The `redoubt-operator` command: arguments, logging, leader election and signals.

use std::error::Error;
use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};
use kube_lease_manager::LeaseManagerBuilder;
use redoubt_operator::{api, controller, http, logging, metrics};
use tokio::signal::unix::{SignalKind, signal};
use tracing::{Level, info};

/// Runs RedisCluster and RedisSentinel resources on Kubernetes.
#[derive(Parser)]
#[command(version, subcommand_negates_reqs = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    /// The image of the pods of resources that name none.
    #[arg(long, required = true)]
    image: Option<String>,
    /// Watch only this namespace; may be repeated. By default, all are watched.
    #[arg(long = "namespace", value_name = "NAMESPACE")]
    namespaces: Vec<String>,
    /// The Lease, in the operator's own namespace, by which its replicas elect a leader.
    #[arg(long, default_value = "redoubt-operator")]
    lease: String,
    /// error, warn, info or debug.
    #[arg(long, default_value = "info")]
    log_level: Level,
    /// Lines for people, or JSON.
    #[arg(long, default_value = "text")]
    log_format: logging::Format,
    /// The port for /metrics, /livez and /readyz.
    #[arg(long, default_value_t = 9121)]
    http_port: u16,
}

#[derive(Subcommand)]
enum Command {
    /// Print the CustomResourceDefinitions.
    Crds,
    /// Print the reference of their fields, in Markdown.
    Reference,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let outcome = match arguments.command {
        Some(Command::Crds) => std::io::stdout().write_all(api::crds_yaml().as_bytes()).map_err(Into::into),
        Some(Command::Reference) => {
            std::io::stdout().write_all(api::reference().as_bytes()).map_err(Into::into)
        }
        None => run(arguments).await,
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let cause = std::iter::successors(error.source(), |&cause| cause.source()).last();
            eprintln!(
                "redoubt-operator: {error}{}",
                cause.map(|cause| format!(": {cause}")).unwrap_or_default()
            );
            ExitCode::FAILURE
        }
    }
}

async fn run(arguments: Arguments) -> Result<(), Box<dyn Error>> {
    let log = logging::subscriber(arguments.log_level, arguments.log_format, std::io::stdout);
    tracing::subscriber::set_global_default(log)?;
    let port = arguments.http_port;
    let endpoints = http::Endpoints::start(port)
        .await
        .map_err(|error| format!("cannot listen on port {port}: {error}"))?;
    let mut terminate = signal(SignalKind::terminate())?;
    let image = arguments.image.expect("clap requires --image when there is no subcommand");

    // A refused eviction is a 429, which must end the pass rather than be retried within it.
    let mut config = kube::Config::infer().await?;
    config.default_retry = false;
    let client = kube::Client::try_from(config)?;
    let lease = LeaseManagerBuilder::new(client.clone(), &arguments.lease)
        .with_namespace(client.default_namespace())
        .with_duration(15)
        .with_grace(5);
    let (mut leading, election) = lease.build().await?.watch().await;
    // A replica that stands by is ready too, or a rolling update would never replace the leader.
    endpoints.set_ready();

    let lead = async {
        loop {
            metrics::set_leading(false);
            info!("waiting to hold the Lease {}", arguments.lease);
            leading.wait_for(|leading| *leading).await?;
            info!("leading");
            metrics::set_leading(true);
            tokio::select! {
                () = controller::run(&client, &arguments.namespaces, &image) => return Ok(()),
                lost = leading.wait_for(|leading| !leading) => lost?,
            };
        }
    };
    let outcome: Result<(), Box<dyn Error>> = tokio::select! {
        outcome = lead => outcome,
        _ = terminate.recv() => Ok(()),
        _ = tokio::signal::ctrl_c() => Ok(()),
    };
    // Closing the channel releases the Lease, so that a successor need not wait for it to expire.
    drop(leading);
    if let Ok(released) = tokio::time::timeout(Duration::from_secs(5), election).await {
        released??;
    }
    outcome
}
