//! `status`: gathers a tree for each resource, once or over and over.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use futures::{StreamExt, stream};
use k8s_openapi::api::core::v1::{Node, Pod};
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use redoubt_operator::names::{self, label};
use serde_json::json;

use crate::Result;
use crate::gauges::Gauges;
use crate::render::render;
use crate::session::{Resource, Session};
use crate::tree::Tree;

const REFRESH: Duration = Duration::from_secs(1);
const PODS_AT_ONCE: usize = 16;
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub struct Options {
    /// By default, every resource in the namespace.
    resource: Option<String>,
    /// Keep showing it as it changes.
    #[arg(short, long)]
    watch: bool,
    /// Print JSON instead of a tree.
    #[arg(short, long, value_name = "FORMAT", value_parser = ["json"])]
    output: Option<String>,
}

pub async fn show(session: &Session, options: &Options) -> Result {
    let (zones, mut shown) = (zones(session).await, None);
    let redraws = options.watch && options.output.is_none() && io::stdout().is_terminal();
    loop {
        let resources = match &options.resource {
            Some(name) => vec![session.find(name).await?],
            None => session.all().await?,
        };
        let (mut trees, mut warnings) = (Vec::new(), Vec::new());
        for resource in &resources {
            trees.push(Tree::new(resource, &pods(session, resource, &mut warnings).await?, &zones));
        }
        let text = match (&options.output, &options.resource) {
            (Some(_), Some(_)) => format!("{:#}\n", json!(trees[0])),
            (Some(_), None) => format!("{:#}\n", json!({"items": trees})),
            (None, _) => Vec::from_iter(trees.iter().map(render)).join("\n"),
        };
        if shown.as_ref() != Some(&text) {
            io::stdout().write_all(if redraws { CLEAR_SCREEN.as_bytes() } else { b"" })?;
            anstream::stdout().write_all(text.as_bytes())?;
            io::stdout().flush()?;
            if text.is_empty() {
                eprintln!("No resources found in {} namespace.", session.namespace);
            }
            warnings.iter().take(3).for_each(|warning| eprintln!("Warning: {warning}"));
            shown = Some(text);
        }
        if !options.watch {
            return Ok(());
        }
        tokio::time::sleep(REFRESH).await;
    }
}

/// By node. Many users may not list nodes, and do without.
async fn zones(session: &Session) -> BTreeMap<String, String> {
    let nodes = Api::<Node>::all(session.client.clone()).list_metadata(&ListParams::default()).await;
    let zone = |node: kube::core::PartialObjectMeta<Node>| {
        Some((node.name_any(), node.labels().get("topology.kubernetes.io/zone")?.clone()))
    };
    nodes.into_iter().flatten().filter_map(zone).collect()
}

async fn pods(
    session: &Session,
    resource: &Resource,
    warnings: &mut Vec<String>,
) -> Result<Vec<(Pod, Gauges)>> {
    let (api, mut labels) = (&session.api::<Pod>(), names::kind_labels(resource.kind));
    labels.insert(label::INSTANCE, resource.name.clone());
    let mut pods = api.list(&ListParams::default().labels(&names::selector(&labels))).await?.items;
    pods.sort_by_key(|pod| (pod.name_any().len(), pod.name_any()));
    let read = async |pod: Pod| {
        let is_running = pod.status.as_ref().is_some_and(|status| status.phase.as_deref() == Some("Running"));
        let has_data = is_running && pod.labels().contains_key(label::SHARD);
        let gauges = if has_data { Gauges::of(api, &pod.name_any()).await } else { Ok(Gauges::default()) };
        (pod, gauges)
    };
    let read: Vec<_> = stream::iter(pods).map(read).buffered(PODS_AT_ONCE).collect().await;
    let settle = |(pod, gauges): (Pod, Result<Gauges>)| {
        let gauges = gauges.map_err(|error| {
            warnings.push(format!("cannot read the metrics of {}: {error}", pod.name_any()))
        });
        (pod, gauges.unwrap_or_default())
    };
    Ok(read.into_iter().map(settle).collect())
}
