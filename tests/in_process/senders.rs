//! Senders that change with each message count as one. Different people never do.

use crate::prelude::*;

fn are_one(settings: &str, first: &str, second: &str) -> bool {
    let sim = Sim::new(&format!("{NO_TRUST}{settings}"));
    sim.defers(&mail().from(first));
    sim.at(60).ask(&mail().from(second)).passed()
}

#[test]
fn only_the_part_that_changes_differs() {
    let pairs = [
        ("prvs=0123abcdef=alice@example.org", "prvs=9876fedcba=alice@example.org"),
        ("prvs=alice=0123abcdef@example.org", "prvs=alice=9876fedcba@example.org"),
        ("prvs=alexandria1=0123abcdef@example.org", "alexandria1@example.org"),
        ("prvs=1234xyzQRS=anna1984@example.org", "anna1984@example.org"),
        ("btv1==3669040a9bc==alice@example.org", "btv1==4771151b0cd==alice@example.org"),
        (
            "SRS0=+2vW=LV=example.org=alice@fwd.example.net",
            "srs0=a/Bc=MW=example.org=alice@fwd.example.net",
        ),
        (
            "SRS0+ab+c=LV=example.org=alice@fwd.example.net",
            "SRS0-xyz1=MW=example.org=alice@fwd.example.net",
        ),
        (
            "SRS1=Hh+h=one.example==+2vW=LV=example.org=alice@two.example",
            "SRS1=k/kk=one.example==zzzz=MW=example.org=alice@two.example",
        ),
        (
            "bob+SRS=ab1cd=LV=example.org=alice@example.net",
            "bob+SRS=xy2zw=MW=example.org=alice@example.net",
        ),
        (
            "dev-return-5009-bob=example.com@lists.example.org",
            "dev-return-17-bob=example.com@lists.example.org",
        ),
        (
            "dev-5009-bob=example.com@lists.example.org",
            "dev-5010-bob=example.com@lists.example.org",
        ),
        (
            "0102016e00000001-aaaaaaaa-1111-4111-8111-aaaaaaaaaaaa-000000@ses.example.net",
            "0107018f12ab34cd-1b2c3d4e-beef-4f2a-9c3d-001122334455-000000@ses.example.net",
        ),
        (
            "bounce+218ee0.be9e4a-bob=example.com@mg.example.org",
            "bounce+c0ffee.123456-bob=example.com@mg.example.org",
        ),
        (
            "bounce-md_12345678.56d62bba.v1-0f1e2d3c4b5a69788796a5b4c3d2e1f0@example.net",
            "bounce-md_87654321.aaaabbbb.v1-ffffeeeeddddccccbbbbaaaa00001111@example.net",
        ),
        (
            "prvs=0123abcdef=SRS0=hhhh=LV=example.org=alice@fwd.example",
            "prvs=0456abcdef=SRS0=kkkk=MW=example.org=alice@fwd.example",
        ),
        (
            "SRS0=hhhh=LV=example.org=prvs=0123abcdef=alice@fwd.example",
            "SRS0=kkkk=MW=example.org=prvs=0456abcdef=alice@fwd.example",
        ),
        (
            "SRS0=hhhh=LV=example.org=dev-return-1-b=c.com@fwd.example",
            "SRS0=kkkk=MW=example.org=dev-return-2-b=c.com@fwd.example",
        ),
        (
            "msprvs1=19876AbC_dEf=bounces-1234@example.net",
            "msprvs1=19877xYz_qRs=bounces-1234@example.net",
        ),
        ("news-Zk7Qp2Xw9Lm4Rt8v@example.net", "news-8Hs3Jd6Fy1Nb5Vcq@example.net"),
        ("bounce-qwhzkxjvbnrtlp@example.net", "bounce-aeioubcdfghjkl@example.net"),
        ("3xKq9ZrT7mWp2LvB8nYc@example.net", "Hj4Dg6Fs1Qa5Ue0IoPzx@example.net"),
        ("bounce@k3j9x2m7q1.mail.example.net", "bounce@7f3a9b2c44.mail.example.net"),
        ("bounce-123@2-abcd.bnc.example.net", "bounce-456@3-wxyz.bnc.example.net"),
        ("prvs=123abc456=20231234@example.org", "prvs=987fed654=20231234@example.org"),
        (
            "reply-fe8b1-12_HTML-1234-56-7@example.net",
            "reply-fec21-340_HTML-99871-56-0@example.net",
        ),
        ("bounce12345@example.net", "bounce67890@example.net"),
        ("owner-misc-12345@lists.example", "owner-misc-12346@lists.example"),
        ("b-12345-67890@example.net", "b-54321-98760@example.net"),
        (
            "3AbcdEfG1hIj-op.qrs.tuv@gaia.bounces.example.net",
            "3KlmnOp2qRs-ef.ghi.jkl@gaia.bounces.example.net",
        ),
        ("bo-bxkqmauvtzpauwwcab@example.net", "bo-bwrtpkaubfqmauxjzd@example.net"),
        ("bounce@wrtpkzna.example.net", "bounce@hqzmvbea.example.net"),
        ("news@xkqmvtzpawwc.example.net", "news@bwrtpkxbfqma.example.net"),
    ];
    pairs
        .iter()
        .for_each(|(first, second)| assert!(are_one("", first, second), "{first} {second}"));
    assert!(!are_one("greylist.fold_senders = 'none'", pairs[0].0, pairs[0].1));
}

#[test]
fn different_people_stay_apart() {
    let pairs = [
        ("anna1984@example.org", "anna1990@example.org"),
        ("anna.1984@example.org", "anna.1990@example.org"),
        ("anna19840412@example.org", "anna19901130@example.org"),
        ("123456789@example.org", "987654321@example.org"),
        ("+15551234567@sms.example", "+15557654321@sms.example"),
        ("ab12cd34@example.edu", "ef56gh78@example.edu"),
        ("x7k2m9p4qz@relay.example", "b3n8d5r1wy@relay.example"),
        ("deadbeef@example.org", "cafebabe@example.org"),
        ("anna1984=example.org@fwd.example", "bob77=example.org@fwd.example"),
        ("anna-lena.1984=example.org@fwd.example", "anna-lena.1990=example.org@fwd.example"),
        (
            "anna.1984_at_example_org_x7k2m9p4qz1a@relay.example",
            "anna.1990_at_example_org_b3n8d5r1wy6c@relay.example",
        ),
        ("anna1984.x7k2m9p4qz1a@relay.example", "anna1990.b3n8d5r1wy6c@relay.example"),
        ("christophschwarzschild@example.org", "friedrichschmidtschulz@example.org"),
        ("anna.e20191234567@example.edu", "anna.e20197654321@example.edu"),
        ("john.doe1985may12th@example.org", "john.roe1990jun14th@example.org"),
        ("anna.12.04.1984@example.org", "anna.30.11.1990@example.org"),
        ("fax-01234-567890@example.org", "fax-04321-987650@example.org"),
        ("returns.store12@example.org", "returns.store13@example.org"),
        ("returns-international@example.org", "returns-headquarters@example.org"),
        ("owner-misc-12345@lists.example", "owner-tech-12345@lists.example"),
        ("info@cafe2024.example.org", "info@cafe2025.example.org"),
        ("krzysztof.brzeczyszczykiewicz@example.org", "krzysztof.szczebrzeszynski@example.org"),
        ("anna@host1.example.org", "anna@host2.example.org"),
        ("anna@a1b2c3d4e5.example", "anna@f6a7b8c9d0.example"),
        ("prvs=0123abcdef=anna1984@example.org", "prvs=0123abcdef=anna1990@example.org"),
        ("prvs=anna1984=0123abcdef@example.org", "prvs=anna1990=0123abcdef@example.org"),
        (
            "SRS0=+2vW=LV=example.org=alice@fwd.example",
            "SRS0=+2vW=LV=example.org=carol@fwd.example",
        ),
        (
            "SRS0=+2vW=LV=example.org=alice@fwd.example",
            "SRS0=+2vW=LV=example.edu=alice@fwd.example",
        ),
        (
            "dev-return-1-bob=example.com@lists.example",
            "users-return-1-bob=example.com@lists.example",
        ),
        (
            "team1-bounces+bob=example.com@lists.example",
            "team2-bounces+bob=example.com@lists.example",
        ),
    ];
    pairs
        .iter()
        .for_each(|(first, second)| assert!(!are_one("", first, second), "{first} {second}"));
}

#[test]
fn base64_tokens_count_as_one_whatever_is_in_them() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut token = || -> String {
        let letters = ('a'..='z').chain('A'..='Z').chain('0'..='9').chain(['+', '/']);
        let letters: Vec<char> = letters.collect();
        (0..22).map(|_| letters[random.usize(..64)]).chain(['=', '=']).collect()
    };
    let mut sender =
        || mail().from(format!("A{}_1000000000001_{}@in.example.net", token(), token()));
    let sim = Sim::new(NO_TRUST);
    sim.defers(&sender());
    sim.at(60);
    (0..100).for_each(|_| drop(sim.passes(&sender())));
    let tagged = |name: &str| format!("{name}+kR7vAk3Zp0WvB1xQe8LmTs==@example.org");
    assert!(!are_one("", &tagged("anna"), &tagged("bert")));
}
