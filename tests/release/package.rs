//! The Debian package, and `cargo install`.

use std::fs;
use std::process::Command;

use crate::prelude::*;

/// Runs in a throw-away copy of this machine, with a network and processes of its own.
const ON_A_COPY: &str = r#"
mkdir layer root && mount -t tmpfs layer layer && mkdir layer/upper layer/work
mount -t overlay copy -o lowerdir=/,upperdir=layer/upper,workdir=layer/work root
mount -t proc proc root/proc && mount --rbind /dev root/dev && mount -t tmpfs run root/run
cp greygate_*.deb root/run/package.deb && cp old.deb root/run
ip link set lo up
exec chroot root sh -ec '
    # Neither case may depend on what this machine has installed or run.
    dpkg --purge greygate && rm -rf /etc/greygate /var/lib/greygate
    dpkg -i /run/package.deb
    echo "verified: [$(systemd-analyze verify greygate.service greygate.socket 2>&1)]"
    greygate whitelist add sender example.net
    export GREYGATE_GREYLIST__DELAY=1s
    serve() {
        setpriv --reuid=greygate --regid=greygate --clear-groups greygate serve &
        until greygate probe --sender a@example.net; do kill -0 $!; sleep 0.1; done
    }
    serve
    greygate probe --retry
    kill $! && wait

    # As a trial run by root leaves the store.
    chown -R root:root /var/lib/greygate
    dpkg -i /run/package.deb
    serve
    echo "kept: $(greygate probe --sender b@example.net)"
    kill $! && wait
    dpkg --purge greygate && test ! -e /var/lib/greygate

    dpkg -i /run/old.deb
    greygate whitelist add sender example.net
    echo \#mine >>/etc/greygate/greygate.toml
    dpkg --compare-versions "$(dpkg-deb -f /run/package.deb Version)" gt "$(dpkg-deb -f /run/old.deb Version)"
    dpkg -i --force-confold /run/package.deb
    serve
    echo "upgraded: $(tail -n 1 /etc/greygate/greygate.toml), $(greygate probe --sender c@example.net)"
    kill $! && wait
'
"#;

#[test]
fn the_debian_package_is_clean_installs_upgrades_and_greylists() {
    let directory = scratch();
    make(&["deb", &format!("DEBDIR={}", directory.path().display())]);
    succeed(
        Command::new("sh")
            .current_dir(directory.path())
            .args(["-c", "lintian --allow-root --fail-on error greygate_*.deb"]),
    );
    fs::copy(Release::Two.built("greygate.deb"), directory.path().join("old.deb")).unwrap();
    let mut copy = Command::new("unshare");
    let output = succeed(
        copy.current_dir(directory.path())
            .args(["--mount", "--net", "--pid", "--fork", "sh", "-ec", ON_A_COPY]),
    );
    assert_has!(output, "verified: []", "\npassed\ndeferred: 451 4.7.1", "passed: X-Greylist");
    assert_has!(output, "kept: passed");
    assert_has!(output, "upgraded: #mine, passed");
}

#[test]
fn cargo_install_from_git_gives_a_binary_that_greylists() {
    let (clone, root) = (scratch(), scratch());
    // The files as they are now, whether or not they are committed.
    let commit = "cp -r \"$0\"/Cargo.* \"$0\"/milter \"$0\"/store \"$0\"/tests . && git init -q && git add . && \
                  git -c user.name=test -c user.email=test@example.org commit -qm test";
    succeed(Command::new("sh").current_dir(clone.path()).args(["-ec", commit]).arg(repository("")));
    let (build, mut copy) =
        (scratch(), Command::new(repository("tests/scripts/copy-dependencies")));
    succeed(copy.arg(target("")).arg(build.path()));
    let mut install = Command::new(env!("CARGO"));
    install
        .args([
            "install",
            "--debug",
            "--locked",
            "--git",
            &format!("file://{}", clone.path().display()),
            "--root",
        ])
        .arg(root.path());
    succeed(install.arg("--target-dir").arg(build.path()).current_dir(root.path()));

    let site = Site::new("");
    let _daemon = site.start_with(site.program(root.path().join("bin/greygate")).arg("serve"));
    site.proves(&mail());
}
