use crate::home::Home;

#[test]
fn the_trust_store_is_readable_by_all_whatever_the_umask() {
    for umask in ["077", "000", "022"] {
        let add = "drpctl trust add ~/.config/drp/key.pub --user 4242 --trust-dir own/drp/trust";
        let modes = "stat -c %a own own/drp own/drp/trust own/drp/trust/4242{,/*}";
        let script = format!("mkdir -m 700 own; umask {umask}; {add} >/dev/null; {modes}");
        assert_eq!(Home::new().expect(0, &script), "700\n755\n755\n755\n644\n", "{umask}");
    }
}
