//! Obeying `SUPERVISE`.

use std::time::Duration;

use redoubt_replication::{Handover, PromotionKind, Replication, Target};
use redoubt_resp::Frame;

use super::{Action, Lease, Mode, Reign, Role, Supervision, report};
use crate::Epoch;
use crate::wire::{Change, FOREIGN, Order, Reason, Request, Standing, Terms};

impl Supervision {
    /// Runs `SUPERVISE`, given the words after that one.
    pub fn supervise(&mut self, now: Duration, words: &[&[u8]], replication: &mut Replication) -> Frame {
        let request = Request::parse(words).map_err(|error| error.to_string());
        match request.and_then(|request| self.accept(now, request, replication)) {
            Ok(order) => {
                self.advance(now, replication);
                self.obey(now, order, replication);
                self.advance(now, replication);
                self.report(now, replication).to_fields().into_array()
            }
            Err(error) => Frame::Error(error),
        }
    }

    /// Checks that the request is meant for this node, and puts the node under the request's group.
    fn accept(
        &mut self,
        now: Duration,
        request: Request,
        replication: &Replication,
    ) -> Result<Order, String> {
        let identity = report::identity(replication);
        if !identity.answers_to(&request.wanted) {
            return Err(format!("{FOREIGN} Another member or deployment has this address now"));
        }
        if self.settings.mode == Mode::Never {
            return Err("ERR This server has sentinel-supervised set to no".to_owned());
        }
        match &self.record {
            Some(record) if record.group == request.group => {}
            Some(record) if self.lease.hears_a_sentinel(now) => {
                let code = if identity.deployment.is_some() { FOREIGN } else { "ERR" };
                return Err(format!("{code} This server is supervised under the name {}", record.group));
            }
            _ if !matches!(request.order, Order::Heartbeat(_)) => {
                return Err("NOGROUP This server has had no heartbeat for that master".to_owned());
            }
            _ => self.record.get_or_insert_default().group = request.group,
        }
        Ok(request.order)
    }

    /// Whether the leader of `epoch` still has this node as its survey found it.
    fn is_led_by(&self, epoch: Epoch) -> bool {
        self.surveyed && self.fence == epoch && epoch > self.epoch()
    }

    fn obey(&mut self, now: Duration, order: Order, replication: &mut Replication) {
        match order {
            Order::Heartbeat(terms) => self.on_heartbeat(now, terms, replication),
            Order::Fence { epoch } if epoch >= self.fence => (self.fence, self.surveyed) = (epoch, true),
            Order::Promote { epoch, change } if self.is_led_by(epoch) => {
                self.promote(now, epoch, change, replication)
            }
            Order::Expect { epoch, change } if self.is_led_by(epoch) => self.expected = Some((epoch, change)),
            Order::HandOver { to, timeout, epoch } if self.is_led_by(epoch) && self.role == Role::Primary => {
                let (target, timeout) = (Target::Address(to), Some(timeout));
                let handover = Handover { target, timeout, force: false };
                if let Err(error) = replication.start_handover(now, handover) {
                    log::warn!("Cannot hand over as the Sentinels ask: {error}");
                }
            }
            Order::Follow { epoch, primary, reign_began } if epoch >= self.epoch() => {
                if replication.follow(now, primary.clone()) {
                    self.surveyed = false;
                    self.note_new_role();
                    if matches!(self.role, Role::Primary | Role::Closed) {
                        self.actions.push_back(Action::DisconnectClients);
                    }
                }
                self.note_reign(Reign { epoch, primary, began: reign_began });
            }
            Order::Release { voter } => self.release(&voter, replication),
            _ => {}
        }
    }

    fn on_heartbeat(&mut self, now: Duration, terms: Terms, replication: &Replication) {
        let epoch = terms.config_epoch;
        match terms.standing.clone() {
            _ if epoch < self.epoch() => {}
            // No leader of ours promoted it: it is the first primary, or Redis's Sentinels chose it.
            Standing::Primary if self.role == Role::Primary && self.reign != Some(epoch) => {
                let began = self.record.as_ref().filter(|it| it.data_epoch == epoch).map(|it| it.reign_began);
                self.begin_reign(epoch, replication);
                if let Some((record, began)) = self.record.as_mut().zip(began) {
                    record.reign_began = began;
                }
            }
            Standing::Follower { primary, reign_began } if self.role == Role::Replica => {
                self.note_reign(Reign { epoch, primary, began: reign_began });
            }
            _ => {}
        }
        self.lease.on_heartbeat(now, terms);
    }

    fn note_reign(&mut self, reign: Reign) {
        if let Some(record) = &mut self.record {
            record.epoch = reign.epoch;
        }
        self.following = Some(reign);
    }

    fn promote(&mut self, now: Duration, epoch: Epoch, change: Change, replication: &mut Replication) {
        let is_handover = change.reason == Some(Reason::Handover);
        replication.promote(now, if is_handover { PromotionKind::Handover } else { PromotionKind::Failover });
        replication.abort_handover(now);
        replication.open(now);
        if change.reason == Some(Reason::Bootstrap) {
            replication.declare_new_shard();
        }
        self.expected = None;
        self.observe_role(now, replication);
        self.take_office(now, epoch, change, replication);
    }

    /// Ends supervision once no Sentinel is left. A closed node still needs one to open it.
    fn release(&mut self, voter: &str, replication: &mut Replication) {
        if self.lease.release(voter) && self.settings.mode == Mode::Auto && self.role != Role::Closed {
            (self.record, self.reign, self.following, self.expected) = (None, None, None, None);
            (self.lease, self.change, self.fence) = (Lease::default(), Change::default(), 0);
            self.awaits_handover = false;
            replication.set_lease(None);
            replication.set_heartbeat(None);
        }
    }
}
