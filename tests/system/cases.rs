//! Small traces whose byte counts were worked out on paper.

use serde_json::Value;

use crate::support::spritefs;

fn check_all(transport: &str) {
    let cases: Vec<Value> = serde_json::from_str(include_str!("../cases/expected.json")).unwrap();
    assert_eq!(cases.len(), 20);
    for case in cases {
        let (trace, flags) = (case["trace"].as_str().unwrap(), case["flags"].as_str().unwrap());
        let result = spritefs(&format!("replay cases/{trace} {flags} --transport {transport} --json"), "").json();
        for (key, expected) in case["expect"].as_object().unwrap() {
            let found = result.pointer(&format!("/runs/0/{}", key.replace('.', "/")));
            assert_eq!(found, Some(expected), "{key} of {trace} with {flags}");
        }
    }
}

#[test]
fn exact_by_direct_calls() {
    check_all("direct");
}

#[test]
fn exact_over_grpc() {
    check_all("grpc");
}
