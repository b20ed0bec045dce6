//! The Secrets in a test's namespace.

use k8s_openapi::ByteString;
use serde_json::{Value, json};

use super::Db;

impl Db {
    /// The text under a key; empty if there is none.
    pub fn secret(&self, name: &str, key: &str) -> String {
        let encoded = self.object("v1", "Secret", name)["data"][key].take();
        let bytes = serde_json::from_value::<ByteString>(encoded).unwrap_or_default();
        String::from_utf8(bytes.0).expect("the value is text")
    }

    pub fn create_secret(&self, name: &str, texts: Value) {
        let secret =
            json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": texts});
        self.kubectl("create -f -").input(secret).run();
    }

    /// Sets the keys that have a text, and removes those that are `null`.
    pub fn edit_secret(&self, name: &str, mut texts: Value) {
        for text in texts.as_object_mut().expect("texts by key").values_mut() {
            *text = json!(text.as_str().map(|text| ByteString(text.into())));
        }
        self.kubectl(&format!("patch secret {name} --type merge --patch"))
            .json(&json!({"data": texts}))
            .run();
    }
}
