//! What an audit event records.

/// An event's `event_type` is its name in capitals, such as `GET_SUCCESS`. Event hashes cover these names, so none may
/// change. A stored event keeps its type as text, because a later release may have written one that is not here.
#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::IntoStaticStr, strum::EnumString)]
#[strum(serialize_all = "SCREAMING_SNAKE_CASE")]
pub enum Action {
    // Subjects
    CreateSubjectRequested,
    CreateSubjectCompleted,
    CreateSubjectFailed,
    GetSubjectRequested,
    GetSubjectSuccess,
    GetSubjectFailure,
    ListSubjectsRequested,
    ListSubjectsSuccess,
    ListSubjectsFailure,
    UpdateSubjectRequested,
    UpdateSubjectCompleted,
    UpdateSubjectFailed,
    TouchRequested,
    TouchCompleted,
    TouchFailed,
    RestrictionPlaced,
    RestrictionLifted,
    LookupRequested,
    LookupSuccess,
    LookupFailure,
    InventoryRequested,
    InventorySuccess,
    InventoryFailure,

    // Records
    GetRequested,
    GetSuccess,
    GetFailure,
    PutRequested,
    PutNewItemSuccess,
    PutUpdateItemSuccess,
    PutFailed,
    DeleteItemRequested,
    DeleteItemSuccessful,
    DeleteItemAlreadyTombstoned,
    DeleteItemFailure,
    BatchRequested,
    BatchCompleted,
    BatchFailed,
    ListRequested,
    ListSuccess,
    ListFailure,
    ListRetainedRequested,
    ListRetainedSuccess,
    ListRetainedFailure,

    // Import
    ImportStarted,
    ImportCompleted,
    ImportFailed,
    ImportLeftOut,
    RecordImported,

    // Retention
    RecordExpired,
    RowsExpired,
    FindingDismissed,
    RecordRescheduled,
    RecordVersionRetained,
    PurgeCandidateIdentified,
    PurgeCandidateSuccessful,
    PurgeCandidateFailed,

    // Erasure
    DeleteSubjectRequested,
    DeleteSubjectSuccess,
    DeleteSubjectNoSubject,
    DeleteSubjectFailure,
    ErasurePreviewRequested,
    ErasurePreviewed,
    ErasureStarted,
    ErasureChangeRequested,
    ErasureChangeFailed,
    ErasureDeadlineChanged,
    ErasureReferenceChanged,
    ErasureGracePeriodChanged,
    ErasureCancelled,
    ErasureReplayed,
    ErasureCompleted,
    ErasuresChecked,
    PurposesErased,
    DataKeysDestroyed,
    IdentifiersRemoved,
    TargetErased,
    TargetRefused,
    TargetSkipped,
    TargetNeedsConfirmation,
    TargetsWaived,
    TargetsConfirmed,
    TargetsAttested,
    TargetDecisionsWithdrawn,
    StepOpened,
    StepViewed,

    // Export
    ExportLinkRequested,
    ExportLinkIssued,
    ExportChangeRequested,
    ExportChanged,
    ExportClosed,
    ExportRequested,
    ExportStarted,
    ExportContinued,
    ExportRecordsRead,
    ExportSuccess,
    ExportFailure,

    // A scope's rules
    PolicyStored,
    PolicyRetired,
    HoldStored,
    HoldReleased,
    TargetStored,
    TargetRemoved,
    InactivityPolicyStored,
    InactivityPolicyRemoved,
    RulesRealigned,

    // The trail itself, access and repairs
    ListAuditRequested,
    ListAuditSuccess,
    ListAuditFailure,
    EvidenceExported,
    TrailTrimmed,
    AccessRefused,
    RestoreAcknowledged,
    ResurrectedRecordRemoved,
    UnreadableRecordRemoved,
    RowsRealigned,
}

impl Action {
    pub fn name(self) -> &'static str {
        self.into()
    }
}
