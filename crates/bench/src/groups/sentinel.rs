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
        Trial { name: "cut", run: |lab| Fault::with_cut(|fault| fail_over(lab, fault)) },
    ],
};

fn fail_over(lab: &Lab, fault: Fault<'_>) -> Vec<Figure> {
    let servers = (0..3).map(|number| fault.prepare(number, lab.server()));
    let mut group = SentinelGroup::start(servers, repeat_n(lab.server(), 3), FAILURE_TIMEOUT);
    let (primary, route) = (group.settle(), group.route());
    fault.measure(&mut group.servers[primary], route, 1)
}
