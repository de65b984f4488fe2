//! How `mtac run` finds a program on Windows.

use crate::support::{Run, Sandbox};

#[test]
fn pathext_decides_which_file_a_name_means() {
    let sandbox = Sandbox::new();
    for name in ["tool", "tool.bat", "tool.cmd", "tool.js", "tool3.12.cmd"] {
        sandbox.write(format!("bin/{name}"), format!("@echo {name}\r\n"));
    }
    let run = |extensions: &str, program: &str| {
        let mut command = sandbox.mtac("run --no-stdin");
        command.env("PATH", sandbox.path("bin"));
        command.env("PATHEXT", extensions).arg(program).run()
    };
    for (extensions, program, found) in [
        (".BAT;.CMD", "tool", "tool.bat"),
        (".EXE;.CMD;.BAT;", "tool", "tool.cmd"),
        (".CMD;.BAT", r"bin\tool", "tool.cmd"),
        (".CMD", "tool.bat", "tool.bat"),
        (".CMD", "tool3.12", "tool3.12.cmd"),
    ] {
        assert_eq!(run(extensions, program).ok().trim_end(), found, "{extensions} {program}");
    }
    run(".EXE", "tool").exits(2).says("command not found");
    run(".JS;.CMD", "tool").exits(2).says("tool.js").says("name its interpreter");
}
