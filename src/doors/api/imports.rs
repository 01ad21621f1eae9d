//! The route that takes a file of records, of any length.

use std::{io, time::Duration};

use axum::{Json, body::Body, extract::Request};
use futures::{StreamExt, stream};
use serde::Deserialize;
use tokio::{sync::mpsc, time::timeout};
use tokio_util::io::{StreamReader, SyncIoBridge};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    extract::{Query, Session},
};
use crate::{
    model::{
        caller::Permission,
        count,
        error::{Error, Result},
    },
    records::import::{
        Import, Summary, Window,
        file::{Layout, Reader},
    },
};

/// It has no time limit, for as long as its body keeps coming.
pub const PATH: &str = "/imports";
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
/// Each holds three windows of rows.
pub const MOST_AT_ONCE: usize = 4;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(import_records))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct ImportOptions {
    /// Stores nothing, and counts what would become of the rows.
    #[serde(default)]
    dry_run: bool,
    /// `dmy` or `mdy`, for dates such as 02/10/2026.
    date_order: Option<String>,
    /// Takes a CSV value for text even if it reads as JSON.
    #[serde(default)]
    text_values: bool,
}

/// JSON Lines or CSV of `{subject_id, identifiers?, record_key, purpose, value, created_at?, updated_at?}`, perhaps
/// gzipped. The bytes say which, whatever `Content-Type` does.
#[derive(ToSchema)]
#[schema(value_type = String, format = Binary)]
struct ImportFile(#[expect(dead_code, reason = "it only describes the body")] Vec<u8>);

/// Imports records with their own times. A bad row is listed with its line, and stops no other.
#[utoipa::path(
    post, path = "/imports", params(ImportOptions),
    request_body(content = inline(ImportFile), content_type = "application/octet-stream"),
    responses((status = 200, description = "The whole file was read. `failed` counts its bad rows.", body = Summary))
)]
async fn import_records(
    session: Session,
    Query(options): Query<ImportOptions>,
    request: Request,
) -> Result<Json<Summary>> {
    let caller = session.needs(Permission::Import, None).await?;
    let date_order = options.date_order.map(|order| order.parse()).transpose();
    let date_order = date_order.map_err(|why| Error::invalid(format!("date_order: {why}")))?;
    let layout = Layout { date_order, has_text_values: options.text_values, ..Layout::default() };
    let _place =
        session.app.imports.try_acquire().map_err(|_| Error::unavailable("this replica has too many imports"))?;

    let mut import = Import::start(session.engine(), &caller, options.dry_run).await?;
    let mut windows = read(request.into_body(), layout);
    while let Some(window) = windows.recv().await {
        let taken = match window {
            Ok(window) => import.take(window).await,
            Err(why) => Err(unreadable(&why, &import.summary)),
        };
        if let Err(error) = taken {
            // The cause matters more than whether it could be logged.
            let _ = import.finish(false).await;
            return Err(error);
        }
    }
    import.finish(true).await.map(Json)
}

fn unreadable(why: &str, so_far: &Summary) -> Error {
    let before = match so_far.imported {
        _ if so_far.dry_run => String::new(),
        0 => ". Nothing was imported".into(),
        rows => format!(". Before that it imported {}, and the whole file can be sent again", count(rows, "row")),
    };
    Error::invalid(format!("the body: {why}{before}"))
}

/// On a thread of its own, which ends with the body, or once nobody listens.
fn read(body: Body, layout: Layout) -> mpsc::Receiver<Result<Window, String>> {
    let chunks = stream::unfold(body.into_data_stream(), async |mut chunks| {
        let chunk = match timeout(LONGEST_SILENCE, chunks.next()).await {
            Ok(chunk) => chunk?.map_err(|_| io::Error::other("it was cut short")),
            Err(_) => Err(io::Error::other("nothing came for a minute")),
        };
        Some((chunk, chunks))
    });
    let source = SyncIoBridge::new(StreamReader::new(Box::pin(chunks.fuse())));
    let (sender, windows) = mpsc::channel(1);
    tokio::task::spawn_blocking(move || Reader::send_windows(source, layout, &sender));
    windows
}
