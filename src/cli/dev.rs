//! `efface dev`: `serve` on the embedded store, with keys and example policies made on the first run.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, bail};
use clap::Args;

use super::{
    Passed,
    serve::Serve,
    tables::{ROOT_KEY_FILE, STORE_FILE},
    terminal::{Style, quoted, read_text, say, start_logging},
};
use crate::{
    doors::auth::api_keys::ApiKeys,
    engine::{
        keys::{generate_key_file, random},
        store::outside::{private_folder, write_file},
    },
    model::request::Mode,
};

const EXAMPLE_POLICIES: &str = include_str!("../../examples/policies.yaml");

#[derive(Args)]
pub struct Dev {
    /// Take resources from the current Kubernetes context, and not from a folder
    #[arg(long, env = "EFFACE_KUBERNETES", conflicts_with = "manifests")]
    kubernetes: bool,
    #[command(flatten)]
    serve: Serve,
}

fn make_once(path: &Path, content: &str) -> anyhow::Result<()> {
    if !path.exists() {
        write_file(path, content.as_bytes()).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

impl Dev {
    pub async fn run(self) -> Passed {
        let Self { kubernetes, mut serve } = self;
        let Serve { tables, options, .. } = &mut serve;
        start_logging(options.log_format.unwrap_or(Style::Text), options.log_level, false);
        let data = std::path::absolute(&tables.data_dir)?;
        private_folder(&data).with_context(|| format!("cannot make the data folder {}", data.display()))?;
        let claim = std::fs::File::create(data.join("lock"))?;
        if claim.try_lock().is_err() {
            bail!("another `efface dev` is using {}: stop it, or choose another --data-dir", data.display());
        }

        if !tables.names_a_key() {
            let path = data.join(ROOT_KEY_FILE);
            if !path.exists() && data.join(STORE_FILE).exists() {
                bail!("{} is missing, and the store beside it cannot be read without it: put it back", path.display());
            }
            make_once(&path, &generate_key_file())?;
            tables.root_key_file.push(path);
        }
        let key_file = data.join("api-key");
        make_once(&key_file, &format!("efface_{}\n", hex::encode(random::<24>())))?;
        let token = read_text(&key_file)?;
        anyhow::ensure!(!token.trim().is_empty(), "{} is empty: delete it to have a new key made", key_file.display());
        let api_keys = ApiKeys::from_file(options.api_keys_file.as_deref())?.with_own("dev", token.trim());

        let examples = !kubernetes && tables.manifests.is_none();
        if examples {
            let folder = tables.manifests.insert(data.join("manifests"));
            if !folder.exists() {
                make_once(&folder.join("policies.yaml"), EXAMPLE_POLICIES)?;
            }
        }
        let manifests = tables.manifests.as_ref().map(std::path::absolute).transpose()?;
        tables.embedded = true;
        options.sweep_interval.get_or_insert(Duration::from_secs(5));
        if options.allowed_erasure_modes.is_empty() {
            options.allowed_erasure_modes = Mode::ALL.into();
        }
        (serve.create_tables, serve.console) = (true, true);
        serve.run_with(api_keys, |url| say!("{}", welcome(url, &data, manifests, examples))).await
    }
}

fn quoted_path(path: &Path) -> String {
    quoted(&path.to_string_lossy())
}

fn welcome(url: &str, data: &Path, manifests: Option<PathBuf>, examples: bool) -> String {
    let (key, certificate) = (quoted_path(&data.join("api-key")), quoted_path(&data.join("certificate.jws")));
    let efface = std::env::current_exe().map_or("efface".into(), |path| quoted_path(&path));
    let source = manifests.map_or("the current Kubernetes context".into(), |path| path.display().to_string());
    let first = if examples { "" } else { "\nThe scope `default` needs a RetentionPolicy for MARKETING first." };
    format!(
        r#"
Efface is running on its embedded store, which is for trials and not for production.

Console:   {url}/console (sign in with the key in {key})
Resources: {source}

From nothing to a verified certificate, in another terminal:{first}

  export EFFACE_URL={url} EFFACE_TOKEN="$(cat {key})"
  curl -sS -w '\n' -H "Authorization: Bearer $EFFACE_TOKEN" "$EFFACE_URL/subjects" -d '{{"subject_id": "ada", "after_erasure": true}}'
  curl -sS -w '\n' -H "Authorization: Bearer $EFFACE_TOKEN" -X PUT "$EFFACE_URL/subjects/ada/records/newsletter" -d '{{"purpose": "MARKETING", "value": {{"topics": ["engines"]}}}}'
  {efface} erase ada --mode HardDelete --yes --certificate {certificate}
  curl -sS "$EFFACE_URL/.well-known/jwks.json" | {efface} certificate verify {certificate} --jwks -
"#
    )
}
