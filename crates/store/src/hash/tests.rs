//! Hashes against a plain vector of fields.

use proptest::prelude::*;

use super::*;
use crate::parts::testing::{config, limits, text};

type Model = Vec<(Vec<u8>, Vec<u8>, Option<u64>)>;

fn assert_same(hash: &Hash, model: &Model) {
    let mut fields: Model = hash.iter().map(|f| (f.name.to_vec(), f.value.to_vec(), f.expiry)).collect();
    let mut model = model.clone();
    if hash.encoding() == "hashtable" {
        fields.sort();
        model.sort();
    }
    assert_eq!(fields, model);
    assert_eq!(hash.len(), model.len());
    assert_eq!(hash.next_expiry(), model.iter().filter_map(|field| field.2).min());
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_hash_matches_its_model_and_its_clones_do_not_change(
        limits in limits(),
        steps in prop::collection::vec((0..30u8, 0..200u16, 0..400u16, prop::option::of(0..50u64)), 0..600),
    ) {
        let (mut hash, mut model, mut clones) = (Hash::default(), Model::new(), Vec::new());
        for (kind, name, value, expiry) in steps {
            let (name, value) = (text(name), text(value));
            let index = model.iter().position(|field| field.0 == name);
            let expected = index.map(|i| Field { name: &name, value: &model[i].1, expiry: model[i].2 });
            prop_assert_eq!(hash.get(&name), expected);
            match kind {
                0..16 => {
                    prop_assert_eq!(hash.insert(Field { name: &name, value: &value, expiry }, &limits), index.is_none());
                    match index {
                        Some(index) => model[index] = (name, value, expiry),
                        None => model.push((name, value, expiry)),
                    }
                }
                16..24 => prop_assert_eq!(hash.remove(&name), index.map(|index| model.remove(index)).is_some()),
                24..28 => {
                    prop_assert_eq!(hash.set_expiry(&name, expiry, &limits), index.is_some());
                    index.into_iter().for_each(|index| model[index].2 = expiry);
                }
                28 => {
                    let now = expiry.unwrap_or(0);
                    let is_due = |expiry: Option<u64>| expiry.is_some_and(|at| at <= now);
                    let due = model.iter().filter(|field| is_due(field.2)).count();
                    let removed = hash.remove_expired(now, 10);
                    prop_assert_eq!(removed.len(), due.min(10));
                    model.retain(|field| !(is_due(field.2) && removed.contains(&field.0)));
                }
                _ => clones.push((hash.clone(), model.clone())),
            }
        }
        clones.push((hash, model));
        for (hash, model) in clones {
            assert_same(&hash, &model);
            let (mut walk, mut loader) = (hash.clone().into_walk(), HashLoader::new(&limits));
            while walk.step(|field| assert!(loader.push(field))) {}
            prop_assert!(hash.iter().take(1).all(|field| !loader.push(field)));
            let loaded = loader.finish();
            prop_assert_eq!((loaded.len(), loaded.next_expiry()), (hash.len(), hash.next_expiry()));
            prop_assert!(hash.iter().all(|field| loaded.get(field.name) == Some(field)));
        }
    }
}
