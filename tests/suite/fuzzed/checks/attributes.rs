//! Any two lines as a file's mtime and digest attributes.

use mtac::hash::{Algorithm, xattr};
use rustix::fs::{XattrFlags, fsetxattr};

pub fn check(input: &[u8]) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let values: Vec<&[u8]> =
        input[..input.len().min(1000)].splitn(2, |&byte| byte == b'\n').collect();
    for (name, value) in ["user.checksum.mtime", "user.checksum.md5"].into_iter().zip(&values) {
        fsetxattr(&file, name, value, XattrFlags::empty()).unwrap();
    }
    // Only the spelling that we would write is accepted.
    if let Some(tag) = xattr::read(&file, Algorithm::Md5).unwrap() {
        assert_eq!(values, [tag.mtime.to_string().as_bytes(), tag.digest.to_string().as_bytes()]);
    }
}
