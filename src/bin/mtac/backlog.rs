//! Events that wait for a slow reader, in memory that is bounded by the number of files.

use std::collections::{BTreeMap, VecDeque};
use std::path::PathBuf;

use mtac::monitor::Event;

/// Up to this many events wait as they came. Later ones are merged by path.
const MAX_IN_ORDER: usize = 4096;

#[derive(Default)]
pub struct Backlog {
    in_order: VecDeque<Event>,
    merged: BTreeMap<PathBuf, Event>,
}

impl Backlog {
    pub fn push(&mut self, event: Event) {
        if self.in_order.len() < MAX_IN_ORDER && self.merged.is_empty() {
            return self.in_order.push_back(event);
        }
        let (Event::Added(path, _) | Event::Modified(path, _) | Event::Removed(path)) = &event
        else {
            let has_room =
                matches!(event, Event::Error(_)) && self.in_order.len() < 2 * MAX_IN_ORDER;
            return self.in_order.extend(has_room.then_some(event));
        };
        let path = path.clone();
        let event = match (self.merged.remove(&path), event) {
            (Some(Event::Added(..)), Event::Removed(_)) => return,
            (Some(Event::Added(..)), Event::Modified(path, file)) => Event::Added(path, file),
            (Some(Event::Removed(_)), Event::Added(path, file)) => Event::Modified(path, file),
            (_, event) => event,
        };
        self.merged.insert(path, event);
    }

    pub fn pop(&mut self) -> Option<Event> {
        if self.in_order.is_empty() {
            // A whole round at once, so that busy files cannot keep the others waiting.
            self.in_order.extend(std::mem::take(&mut self.merged).into_values());
            self.in_order.shrink_to_fit();
        }
        self.in_order.pop_front()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_reader_comes_to_the_same_state_through_few_events() {
        let (hasher, mut random) = (mtac::hash::Hasher::new(), fastrand::Rng::with_seed(3));
        let (mut backlog, mut actual, mut seen) =
            (Backlog::default(), BTreeMap::new(), BTreeMap::new());
        for step in 0..10 * MAX_IN_ORDER {
            let (path, file) = (
                PathBuf::from(random.u8(..).to_string()),
                hasher.hash_reader(&step.to_be_bytes()[..]).unwrap(),
            );
            backlog.push(match actual.insert(path.clone(), file) {
                None => Event::Added(path, file),
                Some(_) if random.bool() => Event::Modified(path, file),
                Some(_) => Event::Removed(actual.remove_entry(&path).unwrap().0),
            });
        }
        let events: Vec<_> = std::iter::from_fn(|| backlog.pop()).collect();
        assert!(events.len() <= MAX_IN_ORDER + 256);
        for event in events {
            match event {
                Event::Added(path, file) => assert!(seen.insert(path, file).is_none()),
                Event::Modified(path, file) => assert!(seen.insert(path, file).is_some()),
                Event::Removed(path) => assert!(seen.remove(&path).is_some()),
                other => panic!("{other:?}"),
            }
        }
        assert_eq!(seen, actual);
    }
}
