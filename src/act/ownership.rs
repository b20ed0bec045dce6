//! Takes back what was added to an object by hand.
//!
//! Server-side apply overwrites the fields that a manifest names, but leaves those that another manager added: a
//! second port, a variable, a volume. Once they are recorded as ours, the next apply removes them. Only `kubectl`
//! is overruled in this way, since a controller would add its fields again, and labels and annotations stay.

use k8s_openapi::DeepMerge;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ManagedFieldsEntry;

use crate::names::MANAGER;

/// The object's managed fields with the hand edits made ours, if there are any.
pub fn reclaimed(mut entries: Vec<ManagedFieldsEntry>) -> Option<Vec<ManagedFieldsEntry>> {
    let is_by_hand = |entry: &&mut ManagedFieldsEntry| {
        entry.manager.as_ref().is_some_and(|manager| manager.starts_with("kubectl"))
    };
    let mut taken = Vec::new();
    for fields in
        entries.iter_mut().filter(is_by_hand).filter_map(|it| it.fields_v1.as_mut()?.0.as_object_mut())
    {
        taken.extend(["f:spec", "f:data"].into_iter().filter_map(|part| fields.remove_entry(part)));
    }
    let is_ours = |entry: &&mut ManagedFieldsEntry| {
        entry.manager.as_deref() == Some(MANAGER) && entry.operation.as_deref() == Some("Apply")
    };
    let ours = entries.iter_mut().find(is_ours).filter(|_| !taken.is_empty())?.fields_v1.as_mut()?;
    for (part, fields) in taken {
        ours.0[part].merge_from(fields);
    }
    Some(entries)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_what_kubectl_put_in_the_spec_is_taken() {
        let entries = |ours, by_hand| -> Vec<ManagedFieldsEntry> {
            serde_json::from_value(json!([
                {"manager": MANAGER, "operation": "Apply", "fieldsV1": {"f:spec": ours}},
                {"manager": "kubectl-edit", "operation": "Update", "fieldsV1": by_hand},
                {"manager": "balancer", "operation": "Update", "fieldsV1": {"f:spec": {"f:c": {}}}},
            ]))
            .unwrap()
        };
        let edited = entries(json!({"f:a": {}}), json!({"f:spec": {"f:b": {}}, "f:metadata": {}}));
        let repaired = entries(json!({"f:a": {}, "f:b": {}}), json!({"f:metadata": {}}));
        assert_eq!(reclaimed(edited), Some(repaired.clone()));
        assert_eq!(reclaimed(repaired), None);
    }
}
