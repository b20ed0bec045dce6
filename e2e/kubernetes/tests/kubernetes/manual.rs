//! The API server accepts every manifest that the manual shows.

use std::fs;
use std::path::Path;

use crate::harness::*;

/// The blocks of YAML on a page, and the documents that its commands give to kubectl.
fn manifests(page: &str) -> impl Iterator<Item = &str> {
    let between =
        |start, end| page.split(start).skip(1).map(move |rest: &str| rest.split(end).next().unwrap());
    between("```yaml\n", "```").chain(between("<<EOF\n", "EOF\n"))
}

#[test]
fn every_manifest_in_the_manual_is_accepted() {
    let (db, root) = (Db::prepare(Kind::Cluster), Path::new(env!("CARGO_MANIFEST_DIR")).join("../.."));
    let pages = fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let mut count = 0;
    for path in pages.chain(["README.md", "charts/redoubt/templates/NOTES.txt"].map(|name| root.join(name))) {
        for manifest in manifests(&fs::read_to_string(&path).unwrap()) {
            // The chart's values are not a manifest. A part of a spec is tried as one of a cluster.
            let whole = match manifest.contains("apiVersion:") {
                true => manifest.to_owned(),
                false if manifest.starts_with("spec:") => format!(
                    "apiVersion: redoubt.dev/v1\nkind: RedisCluster\nmetadata: {{name: db}}\n{manifest}"
                ),
                false => continue,
            };
            let outcome = db.kubectl("apply --dry-run=server -f -").input(whole).try_run();
            assert!(outcome.is_ok(), "{}: {outcome:?}", path.display());
            count += 1;
        }
    }
    assert!(count > 1, "the manual's manifests were not found");
}
