//! Failover under Sentinels.

use std::iter::repeat_n;

use redoubt_testkit::SentinelGroup;

use super::{Group, Trial};
use crate::figure::Figure;
use crate::lab::Lab;
use crate::outage::{FAILURE_TIMEOUT, Fault};

pub const GROUP: Group = Group {
    name: "sentinel",
    title: "Failover: three servers, three Sentinels, a 5 s failure timeout",
    mean: None,
    trials: &[
        Trial { name: "kill", run: |lab| fail_over(lab, Fault::Kill) },
        Trial { name: "sigterm", run: |lab| fail_over(lab, Fault::Terminate) },
        Trial { name: "freeze", run: |lab| fail_over(lab, Fault::Freeze) },
    ],
};

fn fail_over(lab: &Lab, fault: Fault) -> Vec<Figure> {
    let mut group =
        SentinelGroup::start(repeat_n(lab.server(), 3), repeat_n(lab.server(), 3), FAILURE_TIMEOUT);
    let (primary, route) = (group.settle(), group.route());
    fault.measure(&mut group.servers[primary], route, 1)
}
