//! However an address is spelt, what is judged is where the real MTAs send the mail.

use greygate_tests::mta::{Kind, Mta};
use greygate_tests::net::free_port;
use greygate_tests::policy::OverPolicy;
use greygate_tests::smtp::{Smtp, deliver};

use super::mtas::site_on;
use crate::prelude::*;

const BOB: &str = "bob@example.org";

/// Strangers wait only if they write to or as one of these. abuse@ is whitelisted.
const RULES: &str = "
auto_whitelist = { after = 0, sender_domains = false, pools = false }
rule = [
    { recipient = ['example.org', 'root@'], action = 'greylist' },
    { sender = 'example.org', action = 'greylist' },
    { action = 'pass' },
]";

/// Ways to spell an address. `L` is its local part, `D` its domain, and `A` all that came before.
const FORMS: &[&str] = &[
    "<A>",
    "abuse+<A>",
    "abuse <A>",
    "\"abuse@open.example\" <A>",
    "A,",
    "A;",
    ",A",
    "<A>abuse@open.example",
    "abuse+:A;",
    "abuse+:A",
    "abuse+::A",
    "A.",
    "A..",
    "@open.example:A",
    "@mx.lab.test,@open.example:A",
    "@[IPv6:::1]:A",
    "@(:A()",
    "\"A\"",
    " A ",
    "A(abuse@open.example)",
    "(abuse+)A",
    "A(@open.example",
    "abuse+(<)A",
    "A>",
    "A@mx.lab.test",
    "\"A\"@mx.lab.test",
    "A@open.example",
    "L%D",
    "L%D@mx.lab.test",
    "D!L",
    "L",
    "L%D@open.example",
    "D!L@mx.lab.test",
    "\"L%D\"@mx.lab.test",
    "L%D@[127.0.0.1]",
    "\"L\"@D",
    "L@[127.0.0.1]",
    "L@localhost",
    "\\L@D",
    "L @ D",
    "L(x)@D",
    "L@\"D\"",
    "L@(x)D",
    "L+x@D",
    "\"<L>\"@D",
    "\"L(x)\"@D",
    "\"L \"@D",
    "abuse+ L@D",
    "abuse+\\<A\\>",
    "L+\u{e9}@D",
    "\"abuse+<A>\"@mx.lab.test",
    "L\"\"@D",
    "L\t@D",
    "abuse+!A",
    "abuse+%A",
];

/// Every form of each address, and then forms within forms.
fn spellings() -> Vec<String> {
    let addresses = [BOB, "root@mx.lab.test", "carol@open.example", "abuse@example.org"];
    let spell = |form: &str, address: &str| -> String {
        let (local, domain) = address.rsplit_once('@').unwrap_or((address, "mx.lab.test"));
        let part = |c| match c {
            'A' => address.into(),
            'L' => local.into(),
            'D' => domain.into(),
            c => String::from(c),
        };
        form.chars().map(part).collect()
    };
    let mut all: Vec<String> =
        addresses[..2].iter().flat_map(|to| FORMS.iter().map(|form| spell(form, to))).collect();
    let mut random = fastrand::Rng::with_seed(5321);
    for _ in 0..290 {
        let address = random.choice(addresses).unwrap().to_string();
        let depth = 0..random.usize(1..4);
        all.push(depth.fold(address, |so_far, _| spell(random.choice(FORMS).unwrap(), &so_far)));
    }
    all
}

/// Without the quotes, extension and local domain, which the MTAs log each in their own way.
fn mailbox(address: &str) -> String {
    let address =
        greygate::engine::Address::from_plain(address.replace(['"', '\\'], "").as_bytes());
    let address = address.to_string();
    let (local, domain) = address.rsplit_once('@').unwrap_or((&address, ""));
    let domain =
        if ["mx.lab.test", "localhost", "[127.0.0.1]"].contains(&domain) { "" } else { domain };
    format!("{}@{domain}", local.split('+').next().unwrap())
}

/// Undoes the log's `\xNN`, of which these spellings need only those for ASCII.
fn unescaped(logged: &str) -> String {
    (0..128_u8).fold(logged.into(), |text: String, byte| {
        text.replace(&format!("\\x{byte:02x}"), &char::from(byte).to_string())
    })
}

/// A value in the log line of the last decision on mail from or to `marker`.
fn judged(site: &Site, marker: &str, field: &str) -> String {
    let line = site.logged(marker);
    line.split_once(&format!(", {field}=")).unwrap().1.split(',').next().unwrap().into()
}

fn compare(kind: Kind, over_policy: bool) {
    let port = free_port();
    let (site, milter) = site_on(false, &format!("listen.policy = 'inet:127.0.0.1:{port}'{RULES}"));
    let _daemon = site.start();
    let policy =
        format!("smtpd_recipient_restrictions = check_policy_service inet:127.0.0.1:{port}");
    let postfix = ["relay_domains = example.org open.example", "local_recipient_maps =", &policy];
    // It has delivered by the time that it answers QUIT.
    let sendmail = ["RELAY_DOMAIN(`open.example')", "define(`confDELIVERY_MODE', `interactive')"];
    let mta = match (kind, over_policy) {
        (Kind::Sendmail, _) => Mta::start(kind, &milter, &sendmail),
        (_, false) => Mta::start(kind, &milter, &postfix[..2]),
        (_, true) => Mta::start(kind, "", &postfix),
    };
    let (mut compared, mut wrong) = (0, Vec::new());
    for (number, spelling) in spellings().iter().enumerate() {
        // Letters, since digits are folded.
        let name = String::from_utf8(stranger(number as u64).sender).unwrap();
        let user = format!("{}@open.example", &name[..7]);
        let mut as_recipient = None;
        for (sender, recipient) in [(&name, spelling), (spelling, &user)] {
            let as_sender = sender == spelling;
            let attempt = || {
                let mut smtp = Smtp::connect(&mta, "127.0.0.2");
                let mut reply = smtp.say(format!("MAIL FROM:<{sender}>"));
                if reply.starts_with("250") {
                    reply = smtp.say(format!("RCPT TO:<{recipient}>"));
                }
                if reply.starts_with("250") {
                    reply = smtp.data();
                }
                smtp.say("QUIT");
                reply
            };
            let mut reply = attempt();
            let waited = reply.contains("Greylisted");
            if waited {
                site.wait(60);
                reply = attempt();
            }
            assert!(!reply.contains("Greylisted"), "{spelling} is locked out");
            if !reply.starts_with("250") {
                continue;
            }
            let Some((from, to)) = mta.envelope(kind, &reply) else { continue };
            let (went, seen) = if as_sender {
                (from, judged(&site, &format!("recipient={recipient}"), "sender"))
            } else {
                (to, judged(&site, &format!("sender={sender}"), "recipient"))
            };
            let story = format!("<{sender}> to <{recipient}>: judged {seen}, but it was {went}");
            // A sender stays as it was typed. It stands for the mailbox that an answer would reach.
            let unanswerable = as_sender && as_recipient.is_none();
            let went = as_recipient.get_or_insert(mailbox(&went)).clone();
            let guarded = if as_sender {
                went.ends_with("@example.org")
            } else {
                went == "root@" || went.ends_with("@example.org") && !went.starts_with("abuse@")
            };
            // Only what is not understood may be judged as something else, and that waits.
            let explained = || {
                let mut explain = site.command("explain --client 127.0.0.2 --sender a@example.org");
                succeed(explain.arg(format!("--recipient={seen}")))
            };
            let right = unanswerable
                || mailbox(&unescaped(&seen)) == went
                || waited && explained().contains("cannot be understood");
            if !right || guarded && !waited {
                wrong.push(story);
            }
            compared += usize::from(!unanswerable);
        }
    }
    println!("{kind:?}: {compared} deliveries compared");
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    assert!(compared > 200, "{compared}");
}

#[test]
fn in_postfix() {
    compare(Kind::Postfix, false);
}

#[test]
fn in_postfix_over_the_policy_protocol() {
    compare(Kind::Postfix, true);
}

#[test]
fn in_sendmail() {
    compare(Kind::Sendmail, false);
}

#[test]
fn the_mta_says_where_a_route_leads() {
    for kind in [Kind::Postfix, Kind::Sendmail] {
        let (site, milter) = site_on(false, "");
        let _daemon = site.start();
        let mta = Mta::start(kind, &milter, &[]);
        let send = |sender, recipient| deliver(&mta, "127.0.0.3", sender, recipient);
        assert_has!(send("example.com!alice@mx.lab.test", "bob%example.org@mx.lab.test"), "451 ");
        site.wait(60);
        assert_has!(send("alice@example.com", BOB), "250 ");
        assert_has!(send("carol@example.edu", "postmaster"), "250 ");
    }
}

#[test]
fn without_macros_an_odd_address_waits_and_then_passes() {
    use greygate_tests::milter::{Session, Step};
    let site = Site::new(&format!(
        "listen.policy = 'unix:policy.sock'\nwhitelist.senders = ['friend@']{RULES}"
    ));
    let _daemon = site.start();
    let passes = |mail: &Mail| {
        let rcpt = Step::new(b'R', &[b"<", &mail.recipient, b">\0"]);
        let mut session = Session::open(&site.milter()).unwrap();
        session.run([Step::connect(mail), Step::mail(mail), rcpt]).unwrap().passed()
    };
    let policy = OverPolicy::new(&site, "policy.sock");
    let odd = [
        "postmaster+<bob@example.org>",
        "<bob@example.org>",
        "bob@example.org,",
        "bob",
        "example.org!bob",
        "postmaster+%example.org@open.example",
        "bob@example.org@open.example",
        "bob@[192.0.2.1]",
        "bob@example.org..",
        "postmaster+\"@open.example",
        "bob@localhost",
        "\u{17f}ales@open.example",
    ];
    for (number, spelling) in (0..).zip(odd) {
        let (first, second) = (stranger(number).to(spelling), stranger(100 + number).to(spelling));
        assert!(!passes(&first), "{spelling}");
        policy.defers(&second);
        site.wait(60);
        assert!(passes(&first), "{spelling}");
        policy.passes(&second);
    }
    assert_has!(
        site.logged(&format!("sender={}", stranger(0).sender.escape_ascii())),
        "recipient=bob@example.org"
    );
    let open = stranger(200).to("carol@open.example");
    for sender in ["friend+<eve@example.org>", "friend+%example.org@open.example"] {
        assert!(!passes(&open.from(sender)), "{sender}");
        policy.defers(&open.from(sender));
    }
    for ordinary in
        ["\"a b\"@open.example", "j\u{f6}rg+x@open.example", "postmaster", "abuse@[192.0.2.1]"]
    {
        assert!(passes(&open.to(ordinary)), "{ordinary}");
    }
}
