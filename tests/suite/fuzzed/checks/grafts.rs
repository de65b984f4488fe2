//! Any text as git's `info/grafts` and `shallow` files.

use mtac::git::{GraphState, ObjectFormat, ObjectId};

pub fn check(input: &[u8]) {
    for (format, digits) in [(ObjectFormat::Sha1, 40), (ObjectFormat::Sha256, 64)] {
        let lines = || input.split(|&byte| byte == b'\n');
        let commit_of =
            |line: &[u8]| str::from_utf8(line.get(..digits)?).ok()?.parse::<ObjectId>().ok();
        let mut parsed = GraphState::new();
        parsed.add_grafts_file(input, format);

        // Whatever was understood means the same when it is written out cleanly.
        let (mut clean, mut rebuilt) = (String::new(), GraphState::new());
        for commit in lines().filter_map(commit_of) {
            if let Some(parents) = parsed.grafted_parents(&commit) {
                clean.extend([commit].iter().chain(parents).map(|id| format!("{id} ")));
                clean.push('\n');
            }
        }
        rebuilt.add_grafts_file(clean.as_bytes(), format);
        assert_eq!((parsed.token(), &parsed), (rebuilt.token(), &rebuilt));

        if parsed.add_shallow_file(input, format).is_ok() {
            assert!(
                lines()
                    .filter_map(commit_of)
                    .all(|commit| parsed.grafted_parents(&commit) == Some(&[]))
            );
        }
    }
}
