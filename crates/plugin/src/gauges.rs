//! Reads a server's metrics through a port-forward, which needs no password and passes any NetworkPolicy.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper::Request;
use hyper_util::rt::TokioIo;
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use redoubt_operator::names::HTTP_PORT;

use crate::Result;

const PATIENCE: Duration = Duration::from_secs(5);

/// Prometheus's text.
#[derive(Default)]
pub struct Gauges(pub String);

impl Gauges {
    pub async fn of(pods: &Api<Pod>, pod: &str) -> Result<Gauges> {
        let fetch = async {
            let mut forward = pods.portforward(pod, &[HTTP_PORT]).await?;
            let stream = forward.take_stream(HTTP_PORT).ok_or("the port is not forwarded")?;
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
            tokio::spawn(connection);
            let request = Request::get("/metrics").header("host", pod).body(String::new())?;
            let body = sender.send_request(request).await?.into_body().collect().await?.to_bytes();
            Ok(Gauges(String::from_utf8_lossy(&body).into()))
        };
        tokio::time::timeout(PATIENCE, fetch).await.unwrap_or_else(|_| Err("no answer".into()))
    }

    /// The sum of a metric's series.
    pub fn get(&self, name: &str) -> Option<u64> {
        let series = self
            .0
            .lines()
            .filter_map(|line| line.strip_prefix(name))
            .filter(|rest| rest.starts_with([' ', '{']));
        series
            .filter_map(|rest| rest.rsplit(' ').next()?.parse::<f64>().ok())
            .reduce(|a, b| a + b)
            .map(|sum| sum as u64)
    }
}
