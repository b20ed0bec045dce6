//! Follows passwords and users on their way from the Secrets to the servers.

use super::Step;
use crate::links::REFUSES_PASSWORD;
use crate::observe::{Observed, Pod};

/// Left alone, a kubelet updates a mounted Secret about once a minute. It does so at once when the pod changes.
pub fn hasten(seen: &Observed) -> Option<Step> {
    let is_due = |pod: &&Pod| lags(seen, pod) && pod.refreshed_for.as_ref() != seen.secrets.users_file(pod);
    let seats = Vec::from_iter(seen.pods.values().filter(is_due).map(|pod| pod.seat));
    (!seats.is_empty()).then_some(Step::Refresh(seats))
}

/// Holds updates back while a Secret or a user is at fault, since a new pod might not get by without it.
pub fn hold(seen: &Observed) -> Option<Step> {
    if let Some((reason, message)) = &seen.secrets.problem {
        return Some(Step::hold(reason, message));
    }
    seen.pods.values().find_map(|pod| {
        let cause = pod.report.as_ref().ok()?.users_error.as_ref()?;
        Some(Step::hold("InvalidUser", format!("{} refuses auth.users: {cause}", pod.name)))
    })
}

pub fn await_servers(seen: &Observed) -> Option<Step> {
    let pod = seen.pods.values().find(|pod| lags(seen, pod))?;
    Some(Step::Wait(format!("waiting for {} to read the new passwords", pod.name)))
}

fn lags(seen: &Observed, pod: &Pod) -> bool {
    seen.secrets.users_file(pod).is_some_and(|digest| match &pod.report {
        _ if pod.deleting => false,
        Ok(report) => report.users_file != *digest,
        Err(why) => why == REFUSES_PASSWORD,
    })
}
