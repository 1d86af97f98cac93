//! Items that have moved or been renamed still compile under the paths that they were released with.

#![expect(unused_imports, reason = "the test is that the imports resolve")]

use drp_protocol::acta::manifest::TYPE;
use drp_protocol::acta::statement::Body;
use drp_protocol::delegation::{Comparison, MAX_DEPTH, check_depth};
use drp_protocol::ep::Class as KeyClass;
use drp_protocol::gate::dpop::Proof;
use drp_protocol::gate::scan::Sensitivity;
use drp_protocol::gate::{Charter, Keeper, RateLimit, RequiredTier, Thousandths, Tier, ToolPolicy};
use drp_protocol::log::{Head, TimeStatus};
use drp_protocol::merkle::proves_anchor;
use drp_protocol::micro::Target;
use drp_protocol::model::{Changes, Class, Component, MAX_NAME, Requirement, State, normalize};
use drp_protocol::receipt::Scope;

#[test]
fn a_renamed_variant_still_completes_a_match() {
    let is_tool_call = match Target::ToolCall {
        Target::Kernel(..) | Target::Relay(_) => false,
        Target::Gate => true,
    };
    assert!(is_tool_call);
}
