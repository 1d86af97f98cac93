//! A case with approvers.

use serde_json::{Value, json};

use super::{Case, eventually};

/// Lets `drpctl` find the stand-in for a browser.
pub const BROWSER: &str = "BROWSER=../browser";

impl Case {
    pub fn install_browser(&self) {
        self.write("../browser", include_str!("../scripts/browser.sh"));
        self.sh("chmod +x ../browser").ok();
    }

    /// Enrols these as chiefs, each with the key `../NAME`, under the organization's `../org`.
    pub fn enrol(&self, names: &str) {
        self.sh(&format!(
            "drpctl key new ../org; for name in {names}; do
                 [ -e ../$name ] || drpctl key new --approver ../$name
                 drpctl ep directory add ../directory $name ../$name.pub --role chief --key ../org
             done
             drpctl ep directory publish ../directory"
        ))
        .ok();
    }

    /// Writes a policy for the chiefs, and returns the flags that put it in a receipt.
    pub fn policy(&self, name: &str, required: u32, rules: Value) -> String {
        let policy = json!({
            "version": "1", "policy_id": format!("ep:policy:{name}@v1"), "roles": ["chief"],
            "required_approvals": required, "window_seconds": 3600, "rules": rules,
        });
        self.write(&format!("../{name}.json"), &policy.to_string().replace("ROOT", &self.root));
        format!("--policy ../{name}.json")
    }

    /// Waits for the session's request for `action`, and returns its id.
    #[track_caller]
    pub fn request_for(&self, session: &str, action: &str) -> String {
        let (action, mut found) = (action.replace("ROOT", &self.root), None);
        eventually(|| {
            let waiting = self.sh("drpctl approve --list --json").json();
            let mut waiting = waiting.as_array().unwrap().iter();
            let one = waiting.find(|one| one["sessionId"] == session && one["action"] == action);
            found = one.map(|one| one["requestId"].as_str().unwrap().to_owned());
            found.is_some()
        });
        found.unwrap()
    }

    /// The states that a request has been in.
    pub fn states_of(&self, request: &str) -> Vec<String> {
        let payloads = self.log().into_iter().map(|mut record| record["payload"].take());
        let steps = payloads
            .filter(|payload| payload["type"] == "approval" && payload["requestId"] == request);
        steps.map(|step| step["state"].as_str().unwrap().to_owned()).collect()
    }
}
