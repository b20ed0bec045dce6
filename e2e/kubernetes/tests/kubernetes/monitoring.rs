//! The chart's optional objects, and what a real Prometheus makes of the pods.

use std::process::{Command, Stdio};

use redoubt_testkit::{Ports, Process, peer_path};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;

/// What one of the chart's templates gives with these settings.
fn rendered(template: &str, settings: &str) -> Vec<Value> {
    let release = "redoubt charts/redoubt --namespace redoubt-system --kube-version 1.33.0";
    let yaml = helm(&format!("template {release} --show-only templates/{template} --set {settings}")).run();
    let json = kubectl("annotate --local -o json -f - unchanged-").input(yaml).run();
    serde_json::Deserializer::from_str(&json).into_iter().map(Result::unwrap).collect()
}

fn selects(selector: &Value, pod: &Pod) -> bool {
    let mut wanted = selector["matchLabels"].as_object().expect("it selects by labels").iter();
    wanted.all(|(key, value)| pod.0["metadata"]["labels"][key] == *value)
}

fn promtool(arguments: &str) -> Tool {
    Tool::new(peer_path("promtool"), arguments)
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// What the Prometheus Operator would make of a PodMonitor, with `pods` in place of discovery.
fn scrape_config(monitor: &Value, pods: &[Pod]) -> Value {
    let endpoint = &monitor["spec"]["podMetricsEndpoints"][0];
    let target = |pod: &Pod| {
        let port = items(&pod.container()["ports"]).find(|port| port["name"] == endpoint["port"]).unwrap();
        let mut labels = json!({"namespace": pod.0["metadata"]["namespace"], "pod": pod.name()});
        for (key, value) in pod.0["metadata"]["labels"].as_object().unwrap() {
            labels[format!("__meta_kubernetes_pod_label_{}", key.replace(['.', '/', '-'], "_"))] =
                value.clone();
        }
        json!({"targets": [format!("{}:{}", pod.ip(), port["containerPort"])], "labels": labels})
    };
    let selected = pods.iter().filter(|pod| selects(&monitor["spec"]["selector"], pod));
    let rules = endpoint["relabelings"].to_string();
    let rules = rules.replace("targetLabel", "target_label").replace("sourceLabels", "source_labels");
    json!({
        "job_name": monitor["metadata"]["name"],
        "honor_labels": endpoint["honorLabels"] == true,
        "relabel_configs": rules.parse::<Value>().unwrap(),
        "static_configs": Vec::from_iter(selected.map(target)),
    })
}

struct Prometheus {
    _process: Process,
    ports: Ports,
    _folder: TempDir,
}

impl Prometheus {
    fn start(scrape_configs: &[Value]) -> Prometheus {
        let (folder, ports) = (TempDir::new().unwrap(), Ports::claim(1));
        let config = json!({"global": {"scrape_interval": "2s"}, "scrape_configs": scrape_configs});
        std::fs::write(folder.path().join("config"), config.to_string()).unwrap();
        let mut command = Command::new(peer_path("prometheus"));
        command.args(["--config.file=config", "--storage.tsdb.path=data", "--log.level=error"]);
        command.arg(format!("--web.listen-address=127.0.0.1:{}", ports.first()));
        command.current_dir(&folder).stdin(Stdio::null());
        Prometheus { _process: Process::spawn(command).unwrap(), ports, _folder: folder }
    }

    /// Waits until an expression yields some series.
    #[track_caller]
    fn expect(&self, expression: &str) {
        eventually(|| {
            let query = promtool(&format!("query instant -o json http://127.0.0.1:{}", self.ports.first()));
            let series = query.argument(expression).try_run()?;
            ensure(series.contains("\"value\""), format!("nothing matches {expression}"))
        });
    }
}

#[test]
fn prometheus_scrapes_all_that_the_dashboard_and_the_alerts_query() {
    let spec = json!({"config": {"maxmemory": "100mb", "log-format": "json"}, "storage": {"size": "1Gi"}});
    let dbs = Kind::BOTH.map(Db::prepare);
    dbs.iter().for_each(|db| drop(db.apply("db", db.kind.with_copies(2, spec.clone())).run()));
    dbs.iter().for_each(Db::wait_until_healed);
    let operators = list("v1", "Pod", "redoubt-system").into_iter().map(Pod);
    let pods = Vec::from_iter(dbs.iter().flat_map(Db::pods).chain(operators));
    let settings =
        "monitoring.podMonitor.enabled=true,monitoring.alerts.enabled=true,monitoring.dashboard.enabled=true";
    let objects = rendered("monitoring.yaml", settings);
    let of_kind = |kind: &'static str| objects.iter().filter(move |object| object["kind"] == kind);
    let prometheus =
        Prometheus::start(&Vec::from_iter(of_kind("PodMonitor").map(|it| scrape_config(it, &pods))));
    let _writers = dbs.each_ref().map(|db| db.start_writers(&db.entrance()));
    for db in &dbs {
        db.try_ask::<()>(&db.primary(0), "GET").unwrap_err();
        for line in db.kubectl("logs --selector app.kubernetes.io/instance=db").run().lines() {
            assert!(line.parse::<Value>().is_ok_and(|entry| entry.is_object()), "{line}");
        }
    }
    pods.iter().for_each(assert_promtool_accepts_metrics);
    prometheus.expect(&format!("sum(up) == {}", pods.len()));

    let dashboard = of_kind("ConfigMap").next().unwrap()["data"]["redoubt.json"].as_str().unwrap();
    let dashboard: Value = dashboard.parse().unwrap();
    assert!(items(&dashboard["panels"]).count() > 10);
    for panel in items(&dashboard["panels"]) {
        // Only a cluster has slots.
        let db = &dbs[usize::from(panel["title"] != "Slot migration")];
        for query in items(&panel["targets"]).map(|target| target["expr"].as_str().unwrap()) {
            let query = query.replace("$resource", "db").replace("$__rate_interval", "1m");
            prometheus.expect(&query.replace("$namespace", &db.namespace));
        }
    }

    let rules = &of_kind("PrometheusRule").next().unwrap()["spec"]["groups"][0]["rules"];
    let tests = include_str!("../../alerts.test.yaml");
    assert!(items(rules).count() > 5);
    for rule in items(rules) {
        assert!(tests.contains(rule["alert"].as_str().unwrap()), "{} has no test", rule["alert"]);
        let words = rule["expr"].as_str().unwrap().split(|it: char| !it.is_alphanumeric() && it != '_');
        let metrics = words.filter(|word| word.starts_with("redis_") || word.starts_with("redoubt_"));
        metrics.for_each(|metric| prometheus.expect(metric));
    }
    promtool("test rules e2e/kubernetes/alerts.test.yaml").run();
    assert_policies_cover(&dbs[0], &pods);
}

fn assert_promtool_accepts_metrics(pod: &Pod) {
    let (status, metrics) = http_get(pod, "/metrics");
    assert_eq!(status, 200);
    promtool("check metrics").input(metrics).run();
}

/// The testbed enforces no NetworkPolicy, so this checks that they are valid, and name each pod and its ports.
fn assert_policies_cover(db: &Db, pods: &[Pod]) {
    let settings = format!("networkPolicy.enabled=true,networkPolicy.namespaces={{{}}}", db.namespace);
    let policies = rendered("network-policy.yaml", &settings);
    kubectl("apply --dry-run=server -f -")
        .input(json!({"apiVersion": "v1", "kind": "List", "items": policies}))
        .run();
    for pod in pods {
        let policy = policies.iter().find(|it| selects(&it["spec"]["podSelector"], pod)).expect(pod.name());
        let rules = || items(&policy["spec"]["ingress"]);
        assert!(rules().all(|rule| items(&rule["from"]).next().is_some()), "a rule admits everyone");
        for port in items(&pod.container()["ports"]).map(|port| &port["containerPort"]) {
            assert!(rules().flat_map(|rule| items(&rule["ports"])).any(|it| it["port"] == *port), "{port}");
        }
    }
}
