//! The generation walk and the graph state, without git.

use mtac::git::{GraphState, ObjectFormat, ObjectId, generation};
use mtac::{Cache, Error};

use crate::support::Sandbox;

fn id(number: u32) -> ObjectId {
    ObjectId::from_bytes(&number.to_le_bytes().repeat(5)).unwrap()
}

fn number_of(id: &ObjectId) -> u32 {
    u32::from_le_bytes(*id.as_bytes().first_chunk().unwrap())
}

#[test]
fn a_chain_of_a_million_commits_needs_no_stack() {
    let sandbox = Sandbox::new();
    let mut cache = Cache::open(sandbox.path("generations"), GraphState::new().token());
    for (tip, reads) in [(1_000_000, 1_000_001), (1_000_005, 5)] {
        let mut asked = 0;
        let parents = |commit: &ObjectId| {
            asked += 1;
            Ok::<_, Error>(Vec::from_iter(number_of(commit).checked_sub(1).map(id)))
        };
        assert_eq!(generation(&mut cache, id(tip), parents).unwrap(), tip);
        assert_eq!(asked, reads);
    }
    cache.discard();
}

#[test]
fn a_grafts_file_is_read_as_git_reads_it() {
    let [a, b, c] = [1, 2, 3].map(id);
    let text = format!("# {a}\n\n{a}  {b}\n {a}\n{a} 123\n{b}\t{c} {a} \r\n{b}\n{c}");
    let mut state = GraphState::new();
    state.add_grafts_file(text.as_bytes(), ObjectFormat::Sha1);
    assert_eq!(
        [a, b, c].map(|commit| state.grafted_parents(&commit)),
        [None, Some(&[c, a][..]), Some(&[])]
    );
    state.add_shallow(b);
    assert_eq!(state.grafted_parents(&b), Some(&[][..]));
}
