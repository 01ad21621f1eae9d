//! What release 2's passes remembered: a confirmation that had had its run stays used, and one that had not still serves.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    engine::store::control::{Doc, Document},
    model::{rules::brake::Question, time::DAY},
    tests::world::{SCOPE, World},
    upkeep::inactivity,
};

#[derive(Serialize, Deserialize)]
struct IdlePasses(Value);

impl Document for IdlePasses {
    const KIND: &'static str = "idle";
}

#[tokio::test(start_paused = true)]
async fn a_confirmation_of_inactivity_serves_once_across_the_upgrade() {
    for was_used in [true, false] {
        let world = World::new().await;
        world.inactivity_policy(json!({ "eraseAfter": "100d" }), Some("100d")).await;
        for number in 0..110 {
            world.person(&format!("person-{number}"), &[]).await;
        }
        world.pass(365 * DAY);
        let rule = world.engine.current_rules(SCOPE).await.unwrap().inactivity.clone().unwrap();
        let given_at = rule.consent.as_ref().unwrap().given_at;
        let passes = IdlePasses(json!({
            "enrolled_for": rule.since, "enrolling": null, "used_consent": if was_used { given_at } else { given_at - 1 },
            "due": [110, "100d"], "is_unusual": true, "usual": { "days": { "86400000": 3 }, "unasked": [0, 0], "total": 110 },
            "trouble": null,
        }));
        assert!(world.engine.save(&Doc::new(SCOPE, "passes", passes)).await.unwrap());

        inactivity::pass(&world.engine, SCOPE).await.unwrap();
        let question = inactivity::standing(&world.engine, SCOPE, &rule).await.unwrap().question;
        assert_eq!((question, world.shows("person-0").await), (was_used.then_some(Question::Unusual), was_used));
    }
}
