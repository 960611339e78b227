//! Starting the other end, through a stand-in for ssh.

use std::net::UdpSocket;

use crate::common::{KEY, Process, VX_RECV, run};
use crate::scene::Scene;

fn with_file() -> Scene {
    let scene = Scene::new();
    scene.write("src/file", "text");
    scene
}

#[test]
fn remote_paths_reach_the_shell_quoted() {
    let scene = with_file();
    for name in ["a b", "$(touch hacked)`touch hacked`", "it's; \"x\" \\ !", "new\nline", "*", "-n", "~"] {
        let dir = if name == "~" { "./~" } else { name };
        run(&mut scene.push(&["src/file", &format!("localhost:{dir}")])).succeeded();
        run(&mut scene.pull(&[&format!("localhost:{dir}"), "dst"])).succeeded();
        assert_eq!(scene.read(format!("dst/{name}/file")), "text");
    }
    assert!(!scene.path("hacked").exists());
    run(&mut scene.pull(&["-r", "localhost:src/*", "dst"])).failed(1, "does not expand wildcards");
}

#[test]
fn a_tilde_is_the_remote_home() {
    let scene = with_file();
    scene.on_login("export HOME=$PWD/home");
    run(&mut scene.push(&["src/file", "localhost:~/a b"])).succeeded();
    run(&mut scene.pull(&["localhost:~", "dst"])).succeeded();
    assert_eq!([scene.read("home/a b/file"), scene.read("dst/a b/file")], ["text", "text"]);
}

#[test]
fn ssh_gets_the_login_and_the_flags_but_no_key() {
    let scene = with_file();
    scene.on_login("eval \"$2\" | tee announced; exit");
    let mut keys = Vec::new();
    for _ in 0..2 {
        run(&mut scene.pull(&["-b", "1G", "-C", "reno", "-M", "1300", "me@[127.0.0.1]:src", "dst"]))
            .succeeded();
        let line = "vx-send --remote-end '--congestion=reno' '--bitrate=1000000000' '--set-mss=1300' -- src";
        assert_eq!(scene.read("arguments"), format!("me@127.0.0.1\n{line}\n"));
        scene.await_remote_exit();
        let announced = scene.read("announced").lines().nth(1).unwrap().to_owned();
        let json: serde_json::Value =
            serde_json::from_str(announced.trim().trim_start_matches("vx-ready")).unwrap();
        keys.push(json["key"].as_str().unwrap().to_owned());
    }
    assert!(keys[0] != keys[1] && !keys.contains(&KEY));
}

#[test]
fn an_ipv6_address_goes_in_brackets() {
    let scene = with_file();
    run(&mut scene.push(&["src", "[::1]:dst"])).succeeded();
    assert!(scene.read("arguments").starts_with("::1\n"));
}

#[test]
fn an_alias_is_resolved_by_ssh_or_by_the_host() {
    let scene = with_file();
    // As behind NAT, the host's own idea of its address is of no use: here because of -4.
    let openssh = "[ $1 = -G ] && exec echo hostname 127.0.0.1\nfor line; do :; done; eval \"exec $line\"";
    scene.write("ssh", format!("export SSH_CONNECTION='::1 1 ::1 22'\n{openssh}"));
    // Without a revision, only UDP will do.
    let by_udp = "| sed -u 's/\"revision\":1/\"revision\":0/'";
    scene.write("ssh", format!("{} {by_udp}", scene.read("ssh")));
    run(scene.command("vx-send").args(["-4", "-e", "sh ssh", "src", "alias:one"])).succeeded();
    // As behind ProxyJump: the name leads nowhere. This one fails without asking a name server.
    scene.on_login(&format!("export SSH_CONNECTION='127.0.0.1 1 127.0.0.1 22'; eval \"$2\" {by_udp}; exit"));
    run(&mut scene.push(&["src", "no..name:two"])).succeeded();
    scene.assert_same("one/src", "two/src");
}

#[test]
fn a_missing_program_says_what_to_do() {
    let scene = with_file();
    scene.on_login("PATH=/nowhere");
    let finished = run(&mut scene.push(&["-J", "src", "localhost:dst"])).failed(1, "--remote-program");
    assert!(finished.json()["error"].as_str().unwrap().contains("cannot run vx-recv on localhost"));
    scene.link("my tools/recv", VX_RECV);
    run(&mut scene.push(&["--remote-program", "~/my tools/recv", "src", "localhost:dst"])).succeeded();
    run(scene.command("vx-send").args(["-e", "/no/ssh", "src", "localhost:dst"]))
        .failed(1, "cannot run /no/ssh");
}

#[test]
fn a_failed_login_shows_what_ssh_said() {
    let scene = with_file();
    scene.on_login(r"printf 'Permission denied\033[2J\n' >&2; exit 255");
    let finished =
        run(&mut scene.push(&["src", "localhost:dst"])).failed(1, "ssh could not log in to localhost");
    assert!(finished.stderr.contains("Permission denied\\u{1b}") && finished.stdout.is_empty());
}

#[test]
fn noise_from_a_login_script_is_passed_over_with_advice() {
    let scene = with_file();
    scene.on_login("echo Welcome; printf 'unfinished line'");
    let finished = run(&mut scene.push(&["src", "localhost:dst"])).succeeded();
    assert!(finished.stderr.contains("\"Welcome\" at login: make its login scripts"), "{finished:?}");
    scene.on_login("exec yes");
    run(&mut scene.push(&["src", "localhost:dst"]))
        .failed(1, "does not start the copy: make its login scripts");
}

#[test]
fn blocked_udp_to_an_end_without_a_revision_says_what_to_do() {
    let scene = with_file();
    let firewall = UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = firewall.local_addr().unwrap().port();
    scene.on_login(&format!("echo 'vx-ready {{\"port\":{port},\"key\":\"{}\"}}'; exec cat", *KEY));
    let finished = run(&mut scene.push(&["--connect-timeout", "200", "src", "127.0.0.1:dst"]));
    let finished =
        finished.failed(1, &format!("UDP to port {port}")).failed(1, "firewall").failed(1, "--ports");
    assert!(!finished.stderr.contains(&*KEY));
}

#[test]
fn the_port_comes_from_the_range() {
    let scene = with_file();
    let taken = UdpSocket::bind("0.0.0.0:0").unwrap();
    let first = taken.local_addr().unwrap().port();
    run(&mut scene.push(&["--ports", &first.to_string(), "src", "localhost:dst"])).failed(1, "widen --ports");

    scene.on_login("eval \"$2\" | tee announced; exit");
    let last = first.saturating_add(20);
    scene.copy(&["--ports", &format!("{first}-{last}")]);
    scene.await_remote_exit();
    let announced = scene.read("announced");
    assert!((first + 1..=last).any(|port| announced.contains(&format!("\"port\":{port},"))), "{announced}");
}

#[test]
fn the_remote_end_exits_when_ssh_goes() {
    let scene = with_file();
    for (tool, path) in [("vx-recv", "dst"), ("vx-send", "src")] {
        let remote = Process::start(
            scene.command(tool).args(["--remote-end", path]).stdin(std::process::Stdio::piped()),
        );
        remote.await_stdout("vx-ready");
        remote.wait().failed(1, "ssh has gone");
    }
}

#[test]
fn the_remote_status_says_whether_everything_was_copied() {
    let scene = with_file();
    scene.on_login("trap '' TERM; eval \"$2\"; echo $? >status; exit");
    for (source, status) in [("src", 0), ("missing", 1)] {
        assert_eq!(run(&mut scene.push(&[source, "localhost:dst"])).status, Some(status));
        scene.await_remote_exit();
        assert_eq!(scene.read("status").trim(), status.to_string());
    }
}

#[test]
fn ssh_gets_the_options_that_scp_passes_ahead_of_the_users() {
    let scene = with_file();
    let openssh = "echo \"$*\" >>calls; case $* in *-G*) exec echo hostname 127.0.0.1; esac";
    scene.write("ssh", format!("{openssh}\nfor line; do :; done; eval \"exec $line\""));
    run(scene.command("vx-send").args(["-e", "sh ssh -oControlMaster=auto", "src", "far:dst"])).succeeded();
    let expected = "-x -oPermitLocalCommand=no -oClearAllForwardings=yes -oRemoteCommand=none -oRequestTTY=no \
                    -oControlMaster=no -oControlMaster=auto -oForwardAgent=no -T far vx-recv --remote-end -- dst";
    assert_eq!(scene.read("calls").lines().last(), Some(expected));
}

#[test]
fn the_remote_program_may_be_a_command_or_lie_in_a_usual_folder() {
    let scene = with_file();
    scene.write("wrapper", "touch wrapped; exec \"$@\"");
    run(&mut scene.push(&["--remote-program", "sh wrapper vx-recv", "src", "localhost:one"])).succeeded();
    run(&mut scene.cp(&["--remote-program", "sh wrapper vx-recv", "localhost:src/file", "two"])).succeeded();
    assert!(scene.path("wrapped").exists());

    scene.on_login("PATH=/nowhere");
    for folder in [".cargo", ".local"] {
        scene.link(&format!("{folder}/bin/vx-recv"), VX_RECV);
        run(&mut scene.push(&["src", "localhost:three"])).succeeded();
        run(&mut scene.cp(&["src/file", "localhost:four"])).succeeded();
        std::fs::remove_dir_all(scene.path(folder)).unwrap();
    }
    assert_eq!(["one/src/file", "two", "three/src/file", "four"].map(|name| scene.read(name)), ["text"; 4]);
}

#[test]
fn the_wrong_remote_program_is_named() {
    let scene = with_file();
    run(&mut scene.pull(&["--remote-program", "vx-recv", "localhost:src", "dst"]))
        .failed(1, "both ends receive");
    run(&mut scene.push(&["--remote-program", "vx-send", "src", "localhost:src"]))
        .failed(1, "both ends send");
    assert!(!scene.path("dst").exists());
}

#[test]
fn a_forced_command_confines_the_copy_to_its_folder() {
    let scene = with_file();
    scene.on_login("exec vx-recv --remote-end -- inbox");
    run(&mut scene.push(&["src/file", "localhost:elsewhere"])).succeeded();
    run(&mut scene.cp(&["src/file", "localhost:elsewhere"])).failed(1, "fixed paths");
    run(&mut scene.cp(&["localhost:src/file", "elsewhere"])).failed(1, "fixed paths");
    assert!(scene.path("inbox/file").exists() && !scene.path("elsewhere").exists());
}
