//! An AWS configuration for one target, built from nothing, so that it can never fall back on Efface's own identity.

use aws_config::{BehaviorVersion, Region, SdkConfig, retry::RetryConfig, sts::AssumeRoleProvider};
use aws_credential_types::provider::error::CredentialsError;
use aws_sdk_dynamodb::{
    config::{
        ConfigBag, Credentials, Intercept, RuntimeComponents, SharedCredentialsProvider,
        endpoint::{DefaultResolver, Params, ResolveEndpoint},
        interceptors::{
            BeforeDeserializationInterceptorContextMut, BeforeSerializationInterceptorContextRef,
            BeforeTransmitInterceptorContextRef,
        },
    },
    error::{BoxError, ProvideErrorMetadata, SdkError},
};
use aws_smithy_runtime_api::client::orchestrator::Metadata;
use aws_smithy_types::{
    body::SdkBody,
    config_bag::{Storable, StoreReplace},
};

use super::{
    CALL_TIMEOUT, Env, hosts, secret_key,
    trace::{self, Event},
};
use crate::{
    engine::{store::timeouts, trust},
    model::{
        error::{Error, Result, chain},
        target::{SecretRef, guard::Renewal},
        text::clip,
    },
};

pub(super) const MOST_REPLY_BYTES: usize = 16 << 20;

pub(super) struct Access<'a> {
    pub service: &'a str,
    pub region: &'a str,
    pub endpoint: Option<&'a str>,
    pub secret_ref: Option<&'a SecretRef>,
    pub role_arn: Option<&'a str>,
}

/// Each partition, such as China's, has a domain of its own. The SDK knows them, and every service has the same.
async fn default_endpoint(service: &str, region: &str) -> Result<String> {
    let unknown = || Error::invalid("no endpoint is known for this region: give one");
    let params = Params::builder().region(region).build().map_err(|_| unknown())?;
    let endpoint = DefaultResolver::new().resolve_endpoint(&params).await.map_err(|_| unknown())?;
    let domain = endpoint.url().strip_prefix("https://dynamodb.").ok_or_else(unknown)?;
    Ok(format!("https://{service}.{domain}"))
}

pub(super) async fn config(env: Env<'_>, access: Access<'_>) -> Result<SdkConfig> {
    let Env { installation, scope, .. } = env;
    let Access { service, region, .. } = access;
    if region.is_empty() || !region.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'-') {
        return Err(Error::invalid("region must be the name of an AWS region, such as eu-west-1"));
    }
    let endpoint = match access.endpoint {
        Some(endpoint) => endpoint.to_owned(),
        None => default_endpoint(service, region).await?,
    };
    let endpoint = hosts::checked_url(installation.allowed_hosts(), &endpoint)?;
    let credentials = match (access.secret_ref, access.role_arn) {
        (Some(reference), None) => {
            let secret = env.secret(reference).await?;
            let [id, key, token] =
                ["accessKeyId", "secretAccessKey", "sessionToken"].map(|key| secret_key(&secret, reference, key));
            SharedCredentialsProvider::new(Credentials::new(id?, key?, token.ok(), None, "target"))
        }
        (None, Some(role)) => {
            let own = installation.identity_to_assume(scope, role).ok_or_else(|| {
                Error::invalid(format!(
                    "the installation does not allow this role here: add --allow-target-role {scope}={role}"
                ))
            })?;
            let provider = AssumeRoleProvider::builder(role)
                .session_name(clip(&format!("efface-{scope}"), 64))
                .external_id(format!("efface:{scope}"));
            SharedCredentialsProvider::new(provider.configure(own).build().await)
        }
        _ => return Err(Error::invalid("give either secretRef or roleArn")),
    };
    let mut config = SdkConfig::builder();
    config.set_http_client(trust::aws_client());
    Ok(config
        .behavior_version(BehaviorVersion::latest())
        .region(Region::new(region.to_owned()))
        .endpoint_url(endpoint.as_str().trim_end_matches('/'))
        .credentials_provider(credentials)
        .retry_config(RetryConfig::standard())
        .timeout_config(timeouts(2 * CALL_TIMEOUT))
        .build())
}

/// A call has to be given this to do anything but read.
#[derive(Debug)]
pub(super) struct Permitted(());

impl From<Renewal> for Permitted {
    fn from(_: Renewal) -> Self {
        Self(())
    }
}

impl Storable for Permitted {
    type Storer = StoreReplace<Self>;
}

impl Intercept for Permitted {
    fn name(&self) -> &'static str {
        "Permitted"
    }

    fn read_before_execution(
        &self,
        _: &BeforeSerializationInterceptorContextRef<'_>,
        config: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        config.interceptor_state().store_put(Self(()));
        Ok(())
    }
}

fn only_reads(operation: &str) -> bool {
    ["Describe", "Get", "Head", "List", "Query"].iter().any(|verb| operation.starts_with(verb))
}

/// Every client of a target has this. It sends no change that is not `Permitted`, notes each reply for a trace, and limits
/// its size: the SDK would read one of any size into memory.
#[derive(Debug)]
pub(super) struct WatchCalls;

impl Intercept for WatchCalls {
    fn name(&self) -> &'static str {
        "WatchCalls"
    }

    fn read_before_transmit(
        &self,
        _: &BeforeTransmitInterceptorContextRef<'_>,
        _: &RuntimeComponents,
        config: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        let is_a_read = config.load::<Metadata>().is_some_and(|operation| only_reads(operation.name()));
        if is_a_read || config.load::<Permitted>().is_some() { Ok(()) } else { Err("the call has no permit".into()) }
    }

    fn modify_before_deserialization(
        &self,
        context: &mut BeforeDeserializationInterceptorContextMut<'_>,
        _: &RuntimeComponents,
        config: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        trace::note(|| Event::Call {
            call: config.load::<Metadata>().map_or("", Metadata::name).into(),
            status: context.response().status().to_string(),
        });
        let body = context.response_mut().take_body();
        *context.response_mut().body_mut() =
            SdkBody::from_body_1_x(http_body_util::Limited::new(body, MOST_REPLY_BYTES));
        Ok(())
    }
}

/// STS's own words name only roles and actions, so they can be shown.
fn refusal_of_the_role(error: &(dyn std::error::Error + 'static)) -> Option<Error> {
    let mut causes = std::iter::successors(Some(error), |cause| cause.source());
    let refusal = chain(causes.find(|cause| cause.is::<CredentialsError>())?);
    let advice = if refusal.contains("sts:TagSession") {
        "under EKS Pod Identity, both the role's trust policy and Efface's own policy must allow sts:TagSession. "
    } else {
        ""
    };
    Some(Error::unavailable(format!("cannot assume the role: {advice}{}", clip(&refusal, 600))))
}

pub(super) fn failed<E>(call: &'static str) -> impl Fn(SdkError<E>) -> Error
where
    E: ProvideErrorMetadata + std::error::Error + 'static,
{
    move |error| {
        if let Some(refusal) = refusal_of_the_role(&error) {
            return refusal;
        }
        Error::unavailable(match (&error, error.code()) {
            (_, Some(code)) => format!("{call} failed with {}", clip(code, 64)),
            (SdkError::ServiceError(service), _) => format!("{call} failed with HTTP {}", service.raw().status()),
            (SdkError::TimeoutError(_), _) => format!("{call} was not answered in time"),
            _ => format!("{call} could not reach it"),
        })
    }
}

pub(super) fn unbuildable(error: aws_sdk_dynamodb::error::BuildError) -> Error {
    Error::internal(format!("could not build a call: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn each_partition_has_its_own_hosts() {
        for (service, region, host) in [
            ("s3", "eu-west-1", "s3.eu-west-1.amazonaws.com"),
            ("dynamodb", "us-gov-west-1", "dynamodb.us-gov-west-1.amazonaws.com"),
            ("dynamodb", "cn-north-1", "dynamodb.cn-north-1.amazonaws.com.cn"),
            ("s3", "cn-northwest-1", "s3.cn-northwest-1.amazonaws.com.cn"),
            ("s3", "eusc-de-east-1", "s3.eusc-de-east-1.amazonaws.eu"),
            ("s3", "us-iso-east-1", "s3.us-iso-east-1.c2s.ic.gov"),
        ] {
            assert_eq!(default_endpoint(service, region).await.unwrap(), format!("https://{host}"));
        }
        assert!(default_endpoint("s3", "local").await.is_err());
    }
}
