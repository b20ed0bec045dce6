//! Lists against a plain vector.

use proptest::prelude::*;

use super::*;
use crate::parts::testing::{config, limits, text};

fn assert_same(list: &List, model: &[Vec<u8>]) {
    assert_eq!(list.len(), model.len());
    assert!(list.iter().eq(model));
    assert!(list.from_end(End::Tail, usize::MAX).eq(model.iter().rev()));
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_list_matches_its_model_and_its_clones_do_not_change(
        limits in limits(),
        steps in prop::collection::vec((0..20u8, 0..40u16, any::<usize>(), 0..12usize), 0..600),
    ) {
        let (mut list, mut model, mut clones) = (List::default(), Vec::new(), Vec::new());
        for (kind, number, place, count) in steps {
            let (element, index) = (text(number), place % (model.len() + 1));
            let span = index..(index + count).min(model.len());
            let end = if place % 2 == 0 { End::Head } else { End::Tail };
            match kind {
                0..10 => {
                    list.push(end, &element, &limits);
                    model.insert(if end == End::Head { 0 } else { model.len() }, element);
                }
                10..14 => {
                    list.insert(index, &element, &limits);
                    model.insert(index, element);
                }
                14 if index < model.len() => {
                    list.set(index, &element, &limits);
                    model[index] = element;
                }
                15 => {
                    list.remove_range(index..index + count);
                    model.drain(span.clone());
                }
                16 => {
                    let outermost = list.indexes_at(end, count / 4);
                    list.remove_range(outermost.clone());
                    model.drain(outermost);
                }
                17 => {
                    let mut removed = 0;
                    while removed < count {
                        let mut equal = (0..model.len()).filter(|&index| model[index] == element);
                        let Some(index) = (if end == End::Head { equal.next() } else { equal.next_back() }) else {
                            break;
                        };
                        model.remove(index);
                        removed += 1;
                    }
                    prop_assert_eq!(list.remove_equal(&element, end, count), removed);
                }
                18 => clones.push((list.clone(), model.clone())),
                _ => prop_assert!(list.range(index..index + count).eq(&model[span])),
            }
            prop_assert_eq!(list.get(index), model.get(index).map(Vec::as_slice));
        }
        clones.push((list, model));
        for (list, model) in clones {
            assert_same(&list, &model);
            let (mut walk, mut loader) = (list.into_walk(), ListLoader::new(&limits));
            while walk.step(|element| loader.push(element)) {}
            assert_same(&loader.finish(), &model);
        }
    }
}

#[test]
fn removing_most_elements_joins_their_chunks() {
    let mut list = List::default();
    for number in 0..5000 {
        list.push(End::Tail, if number % 100 == 0 { b"keep" } else { b"drop" }, &Limits::default());
    }
    assert_eq!(list.remove_equal(b"drop", End::Tail, usize::MAX), 4950);
    assert!(list.allocations() <= 4, "{}", list.allocations());
}
