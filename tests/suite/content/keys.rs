//! What goes into a key, and when a computed result is kept.

use std::path::{Path, PathBuf};
use std::{env, fs};

use mtac::content::Inputs;
use mtac::{Error, ErrorKind};

use super::open;
use crate::support::{Run, Sandbox, child_dir, settle};

#[test]
fn r2_the_key_covers_transitive_dependencies_through_a_cycle() {
    let sandbox = Sandbox::new();
    // The cycle closes under another spelling of the first file's path.
    let closing = "a ../project/first";
    let write = |name: &str, imports: &str| sandbox.write(Path::new("project").join(name), imports);
    for (name, imports) in [("first", "a"), ("a", "b"), ("b", closing), ("unrelated", "a")] {
        write(name, imports);
    }
    let imports = |file: &Path| -> Result<Vec<PathBuf>, Error> {
        Ok(fs::read_to_string(file)?
            .split_whitespace()
            .map(|name| file.with_file_name(name))
            .collect())
    };
    let cache = open(&sandbox);
    let key = || cache.key(&Inputs::new().transitive(sandbox.path("project/first"), imports)?);
    let first = key().unwrap();
    write("unrelated", "b");
    write("a", "b");
    assert_eq!(key().unwrap(), first);
    write("b", &format!("{closing} "));
    assert_ne!(key().unwrap(), first);
    fs::remove_file(sandbox.path("project/b")).unwrap();
    assert_eq!(key().unwrap_err().path(), Some(&*sandbox.path("project/b")));
}

#[test]
fn moving_bytes_from_one_part_to_the_next_changes_the_key() {
    let sandbox = Sandbox::new();
    let cache = open(&sandbox);
    let keys = [("ab", "c"), ("a", "bc")].map(|(first, second)| {
        let files =
            Inputs::new().files(sandbox.write("1", first)).files(sandbox.write("2", second));
        let (values, named) =
            (Inputs::new().bytes("", first).bytes("", second), Inputs::new().bytes(first, second));
        [files, values, named].map(|inputs| cache.key(&inputs).unwrap())
    });
    assert_eq!(std::collections::BTreeSet::from_iter(keys.concat()).len(), 6);
}

/// In a child process, prints the key of no inputs.
#[cfg(unix)]
fn print_key(dir: &std::path::Path) {
    let cache = mtac::content::ResultCache::builder(dir.join("cache")).build();
    println!("key {}", cache.key(&Inputs::new()).unwrap());
}

#[cfg(unix)]
fn key_in(out: &str) -> String {
    out.lines().find_map(|line| line.strip_prefix("key ")).unwrap().to_owned()
}

#[cfg(unix)]
#[test]
fn r9_the_key_covers_the_running_executable() {
    if let Some(dir) = child_dir() {
        return print_key(&dir);
    }
    let sandbox = Sandbox::new();
    let test = sandbox.this_test();
    let key_after = |script| {
        sandbox.shell(script).env("TEST", env::current_exe().unwrap()).ok();
        let out = sandbox
            .command("./copy")
            .args(test.get_args())
            .env("MTAC_TEST_CHILD", sandbox.dir())
            .ok();
        key_in(&out)
    };
    let own = open(&sandbox).key(&Inputs::new()).unwrap().to_string();
    assert_eq!(key_after("cp $TEST copy"), own);
    assert_ne!(key_after("echo >> copy"), own);
}

/// Started through the loader, a program is like a shared library: the executable is only its host.
#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
#[test]
fn r9_the_key_covers_code_that_another_executable_has_loaded() {
    if let Some(dir) = child_dir() {
        return print_key(&dir);
    }
    let sandbox = Sandbox::new();
    let test = sandbox.this_test();
    let key_of = |program: &[u8]| {
        let mut loader = sandbox.command("/lib64/ld-linux-x86-64.so.2");
        loader.arg(sandbox.write("guest", program)).args(test.get_args());
        let out = loader.env("MTAC_TEST_CHILD", sandbox.dir()).ok();
        key_in(&out)
    };
    let mut program = fs::read(env::current_exe().unwrap()).unwrap();
    let first = key_of(&program);
    // Without a build id, each process has keys of its own.
    if let Some(note) = program[..4096].windows(8).position(|it| it == b"\x03\0\0\0GNU\0") {
        assert_eq!(key_of(&program), first);
        program[note + 8] ^= 1;
    }
    assert_ne!(key_of(&program), first);
}

#[cfg(any(target_os = "linux", windows))]
#[test]
fn r9_a_tool_that_is_upgraded_while_it_runs_never_takes_the_new_versions_key() {
    use std::{fs, io, process::Stdio};
    if let Some(dir) = child_dir() {
        let open = || mtac::content::ResultCache::builder(dir.join("cache")).build();
        let key = |cache: &mtac::content::ResultCache| cache.key(&Inputs::new()).unwrap();
        let early = open();
        println!("key {}", key(&early));
        io::read_to_string(io::stdin()).unwrap();
        return println!("key {}\nkey {}", key(&early), key(&open()));
    }
    let sandbox = Sandbox::new();
    let (test, tool) = (sandbox.this_test(), sandbox.path("tool.exe"));
    let mut upgrade = fs::read(env::current_exe().unwrap()).unwrap();
    if cfg!(windows) {
        // The time of linking.
        let header = u32::from_le_bytes(upgrade[0x3c..0x40].try_into().unwrap());
        upgrade[header as usize + 8] ^= 1;
    }
    upgrade.push(0);
    let install = |content: &[u8]| {
        // Through a child, since a file that any of our threads has open for writing cannot be run.
        #[cfg(unix)]
        sandbox.shell("cat > tool.exe; chmod +x tool.exe").fed(content).ok();
        #[cfg(windows)]
        fs::write(&tool, content).unwrap();
        let mut command = sandbox.command(&tool);
        let mut running = command
            .args(test.get_args())
            .env("MTAC_TEST_CHILD", sandbox.dir())
            .stdin(Stdio::piped())
            .start();
        let mut keys = running.lines().filter(|line| line.starts_with("key "));
        (running, keys.next().unwrap(), keys)
    };
    let (mut old, old_key, later_keys) = install(&fs::read(env::current_exe().unwrap()).unwrap());
    fs::rename(&tool, sandbox.path("tool.old")).unwrap();
    let (_new, new_key, _) = install(&upgrade);
    old.0.stdin = None;
    let [kept, late] = Vec::from_iter(later_keys).try_into().unwrap();
    assert_eq!(kept, old_key);
    assert!(old_key != new_key && late != new_key);
}

#[test]
fn a_missing_input_is_an_error_in_the_callers_own_type() {
    let sandbox = Sandbox::new();
    let inputs = Inputs::new().files(sandbox.path("absent"));
    let error = open(&sandbox).get_or_compute(&inputs, || std::io::Result::Ok(1)).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::NotFound);
    assert!(error.to_string().contains(if cfg!(windows) {
        "absent: "
    } else {
        "absent: No such file or directory"
    }));
}

#[test]
fn unchanged_inputs_are_read_once() {
    let sandbox = Sandbox::new();
    let inputs = Inputs::new().files(sandbox.write("large", vec![1; 1 << 20]));
    settle();
    let first = open(&sandbox).key(&inputs).unwrap();
    let cache = open(&sandbox);
    assert_eq!((cache.key(&inputs).unwrap(), cache.hasher().stats().bytes_read), (first, 0));
}

#[test]
fn only_a_success_on_steady_inputs_is_stored() {
    let sandbox = Sandbox::new();
    let (cache, inputs) = (open(&sandbox), Inputs::new().files(sandbox.write("input", "old")));
    let get = |compute: &dyn Fn() -> Result<u8, Error>| {
        cache.get_or_compute(&inputs, compute).map_err(|error| error.kind())
    };
    assert_eq!(get(&|| Err(std::io::Error::other("failed").into())), Err(ErrorKind::Io));
    settle();
    let edit_and_undo = || {
        for content in ["new", "old"] {
            sandbox.write("input", content);
        }
        Ok(1)
    };
    assert_eq!(get(&edit_and_undo), Ok(1));
    assert_eq!([get(&|| Ok(2)), get(&|| Ok(3))], [Ok(2); 2]);
}
