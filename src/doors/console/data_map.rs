//! The page that says what is kept, where, for how long and why.

use askama::Template;
use axum::response::IntoResponse;

use super::{Frame, Page, render, session::Visitor, words};
use crate::{
    model::{
        caller::Permission::{Audit, Read},
        error::Result,
        time::{Millis, date},
    },
    requests::data_map::{self, Concern, Store},
};

#[derive(Template)]
#[template(path = "console/data_map.html")]
struct DataMapPage {
    frame: Frame,
    stores: Vec<Store>,
    now: Millis,
}

impl DataMapPage {
    fn count(&self, wanted: Concern) -> usize {
        self.stores.iter().flat_map(Store::all_concerns).filter(|(concern, _)| *concern == wanted).count()
    }

    fn tone(&self, concern: &Concern) -> &'static str {
        if *concern == Concern::Overdue { "bad" } else { "busy" }
    }
}

async fn stores(visitor: &Visitor) -> Result<Vec<Store>> {
    data_map::of(visitor.session.engine(), &visitor.session.needs_any(&[Read, Audit], None).await?).await
}

pub async fn show(visitor: Visitor) -> Page {
    let stores = stores(&visitor).await?;
    render(&DataMapPage { frame: visitor.frame("What we keep").await?, stores, now: visitor.session.engine().now() })
}

pub async fn download(visitor: Visitor) -> Page {
    let name = format!("attachment; filename=\"what-we-keep-{}.csv\"", date(visitor.session.engine().now()));
    let headers = [("content-type", "text/csv; charset=utf-8".to_owned()), ("content-disposition", name)];
    Ok((headers, data_map::as_csv(&stores(&visitor).await?)).into_response())
}
