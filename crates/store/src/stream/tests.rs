//! Holds streams against plain ordered maps.

use std::collections::{BTreeMap, BTreeSet};

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(Clone, Debug)]
enum Step {
    Append(StreamId, Pairs),
    Remove(StreamId),
    Trim(Threshold, Precision),
    SetLastId(StreamId),
    Read(StreamId, StreamId),
    Assign(StreamId, u8, u64),
    Acknowledge(StreamId),
    RemoveConsumer(u8),
    Snapshot,
}

#[derive(Clone, Default)]
struct Model {
    entries: BTreeMap<StreamId, Pairs>,
    history: History,
    pending: BTreeMap<StreamId, (u8, u64)>,
    consumers: BTreeSet<u8>,
}

fn id() -> impl Strategy<Value = StreamId> {
    (0..30u64, prop_oneof![0..3u64, Just(u64::MAX)]).prop_map(|(ms, seq)| StreamId::new(ms, seq))
}

fn step() -> impl Strategy<Value = Step> {
    let pairs =
        vec((vec(0..2u8, 0..2), prop_oneof![9 => vec(any::<u8>(), 0..3), 1 => Just(vec![7; 200])]), 1..3);
    let threshold = prop_oneof![(0..40usize).prop_map(Threshold::MaxLen), id().prop_map(Threshold::MinId)];
    let precision =
        prop_oneof![Just(Precision::Exact), (0..20usize).prop_map(|limit| Precision::Chunks { limit })];
    prop_oneof![
        20 => (0..2u64, 0..3u64, pairs).prop_map(|(ms, seq, pairs)| Step::Append(StreamId::new(ms, seq), pairs)),
        10 => id().prop_map(Step::Remove),
        1 => (threshold, precision).prop_map(|(threshold, precision)| Step::Trim(threshold, precision)),
        3 => id().prop_map(Step::SetLastId),
        6 => (id(), id()).prop_map(|(start, end)| Step::Read(start, end)),
        10 => (id(), 0..7u8, any::<u64>()).prop_map(|(id, consumer, time)| Step::Assign(id, consumer, time)),
        6 => id().prop_map(Step::Acknowledge),
        1 => (0..7u8).prop_map(Step::RemoveConsumer),
        1 => Just(Step::Snapshot),
    ]
}

fn owned<'a>(entries: impl Iterator<Item = StreamEntry<'a>>) -> Vec<(StreamId, Pairs)> {
    let pairs = |fields: Fields<'_>| fields.map(|(name, value)| (name.to_vec(), value.to_vec())).collect();
    entries.map(|entry| (entry.id, pairs(entry.fields))).collect()
}

fn assert_same(stream: &Stream, model: &Model) {
    let (log, entries) = (stream.log(), Vec::from_iter(model.entries.clone()));
    assert_eq!((stream.len(), log.history()), (entries.len(), model.history));
    assert_eq!(owned(log.iter()), entries);
    assert_eq!(owned((0..).map_while(|index| log.chunk(index)).flatten()), entries);

    let group = stream.group(b"g").unwrap();
    let pending = group.pending(StreamId::MIN).map(|(id, held)| (id, (held.consumer[0], held.delivered_at)));
    assert_eq!(Vec::from_iter(pending), Vec::from_iter(model.pending.clone()));
    assert_eq!(group.pending_count(), model.pending.len());
    assert!(group.consumers().map(|consumer| &consumer.name()[0]).eq(&model.consumers));
    for consumer in group.consumers() {
        let held = model.pending.iter().filter(|(_, (name, _))| [*name] == consumer.name());
        assert!(consumer.pending(StreamId::MIN).eq(held.map(|(id, _)| *id)));
    }
}

fn trim(log: &mut Log, model: &mut Model, threshold: Threshold, precision: Precision) {
    let surplus = match threshold {
        Threshold::MaxLen(max) => model.entries.len().saturating_sub(max),
        Threshold::MinId(min) => model.entries.range(..min).count(),
    };
    let expected = match precision {
        Precision::Exact => surplus,
        Precision::Chunks { limit } => {
            let ends = (0..).map_while(|index| log.chunk(index)).scan(0, |sum, chunk| {
                *sum += chunk.count();
                Some(*sum)
            });
            ends.take_while(|&end| end <= surplus.min(limit)).last().unwrap_or(0)
        }
    };
    assert_eq!(log.trim(threshold, precision), expected);
    (0..expected).for_each(|_| drop(model.entries.pop_first()));
}

fn read(stream: &Stream, model: &Model, start: StreamId, end: StreamId) {
    let log = stream.log();
    let mut expected = Vec::from_iter(model.entries.clone());
    expected.retain(|(id, _)| (start..=end).contains(id));
    assert_eq!(owned(log.range(start..=end)), expected);
    assert_eq!(log.range(start..=end).count_up_to(7), expected.len().min(7));
    expected.reverse();
    assert_eq!(owned(log.range(start..=end).rev()), expected);
    assert_eq!(log.get(start).is_some(), model.entries.contains_key(&start));
    assert!(
        log.after(start).map(|entry| entry.id).eq(model.entries.keys().copied().filter(|&id| id > start))
    );
    let pending = stream.group(b"g").unwrap().pending(start).map(|(id, _)| id);
    assert!(pending.eq(model.pending.range(start..).map(|(id, _)| *id)));
}

fn apply(stream: &mut Stream, model: &mut Model, step: Step, limits: ChunkLimits) {
    match step {
        Step::Append(offset, pairs) => {
            let id = StreamId::new(model.history.last_id.ms + offset.ms, offset.seq);
            let fields = pairs.iter().map(|(name, value)| (&name[..], &value[..]));
            let is_new = id > model.history.last_id;
            assert_eq!(stream.log_mut().append(id, fields, limits).is_ok(), is_new);
            if is_new {
                model.entries.insert(id, pairs);
                model.history.last_id = id;
                model.history.entries_added += 1;
            }
        }
        Step::Remove(id) => {
            let existed = model.entries.remove(&id).is_some();
            assert_eq!(stream.log_mut().remove(id), existed);
            if existed {
                model.history.max_deleted_id = model.history.max_deleted_id.max(id);
            }
        }
        Step::Trim(threshold, precision) => trim(stream.log_mut(), model, threshold, precision),
        Step::SetLastId(last_id) => {
            let history = History { last_id, ..model.history };
            let is_valid = model.entries.keys().all(|&id| id <= last_id);
            assert_eq!(stream.log_mut().set_history(history).is_ok(), is_valid);
            if is_valid {
                model.history = history;
            }
        }
        Step::Read(start, end) => read(stream, model, start, end),
        Step::Assign(id, consumer, time) => {
            let (group, _) = stream.group_mut(b"g").unwrap();
            assert_eq!(group.create_consumer(&[consumer], time, None), model.consumers.insert(consumer));
            assert!(group.assign(id, &[consumer], time, 1));
            model.pending.insert(id, (consumer, time));
        }
        Step::Acknowledge(id) => {
            assert_eq!(
                stream.group_mut(b"g").unwrap().0.acknowledge(id),
                model.pending.remove(&id).is_some()
            );
        }
        Step::RemoveConsumer(consumer) => {
            let before = model.pending.len();
            model.pending.retain(|_, (name, _)| *name != consumer);
            let expected = model.consumers.remove(&consumer).then_some(before - model.pending.len());
            assert_eq!(stream.group_mut(b"g").unwrap().0.remove_consumer(&[consumer]), expected);
        }
        Step::Snapshot => assert_same(stream, model),
    }
}

proptest! {
    #[test]
    fn a_stream_and_its_clones_match_the_model(steps in vec(step(), 0..200), entries in 0..6usize) {
        let (mut stream, mut model, mut clones) = (Stream::default(), Model::default(), Vec::new());
        stream.create_group(b"g", Group::new(StreamId::MIN, None));
        for step in steps {
            if matches!(step, Step::Snapshot) {
                clones.push((stream.clone(), model.clone()));
            }
            apply(&mut stream, &mut model, step, ChunkLimits { entries, bytes: 256 });
        }
        clones.push((stream, model));
        clones.iter().for_each(|(stream, model)| assert_same(stream, model));
    }

    #[test]
    fn a_known_lag_is_the_number_of_unread_entries(steps in vec((0..4u8, 1..40u64), 0..80)) {
        let mut stream = Stream::default();
        stream.create_group(b"g", Group::new(StreamId::MIN, None));
        for (kind, number) in steps {
            let log = stream.log_mut();
            match kind {
                0 | 1 => append(log, log.history().last_id.ms + 1),
                2 if number % 4 == 0 => drop(log.trim(Threshold::MaxLen(number as usize / 4), Precision::Exact)),
                2 => drop(log.remove(StreamId::new(number, 0))),
                _ => {
                    let (group, log) = stream.group_mut(b"g").unwrap();
                    if let Some(next) = log.after(group.last_delivered).next() {
                        group.advance(next.id, log);
                    }
                }
            }
            let (group, log) = (stream.group(b"g").unwrap(), stream.log());
            let unread = log.after(group.last_delivered).count() as i64;
            match group.lag(log) {
                Some(lag) => prop_assert_eq!(lag, unread),
                None => prop_assert_ne!(log.history().max_deleted_id, StreamId::MIN),
            }
        }
    }
}

fn append(log: &mut Log, ms: u64) {
    let fields = [(&b"temperature"[..], &b"21.5"[..])].into_iter();
    log.append(StreamId::new(ms, 0), fields, ChunkLimits::default()).unwrap();
}

#[test]
fn repeated_field_names_take_no_room() {
    let mut stream = Stream::default();
    (1..=10_000).for_each(|ms| append(stream.log_mut(), ms));
    assert!(stream.memory_usage() < 10_000 * 14, "{} bytes", stream.memory_usage());
}

#[test]
fn ids_step_across_milliseconds_and_stop_at_the_ends() {
    let (low, high) = (StreamId::new(1, u64::MAX), StreamId::new(2, 0));
    assert_eq!((low.next(), high.previous()), (Some(high), Some(low)));
    assert_eq!((StreamId::MAX.next(), StreamId::MIN.previous()), (None, None));
    assert_eq!(high.to_bytes(), [0, 0, 0, 0, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0]);
    assert_eq!(StreamId::from_bytes(low.to_bytes()), low);
}
