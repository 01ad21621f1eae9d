AWSTemplateFormatVersion: "2010-09-09"
Description: Efface's tables, root key, receipts bucket, and the least IAM policy that it runs on.

Parameters:
  TablePrefix:
    Type: String
    Default: efface_
    AllowedPattern: "[A-Za-z0-9_.-]{1,200}"
  SubjectsBackupDays:
    Type: Number
    Description: A backup of subjects holds the keys that erasure destroys, so its window is short.
    Default: 7
    MinValue: 1
    MaxValue: 7
  BackupDays:
    Type: Number
    Description: The point-in-time window of the other tables.
    Default: 35
    MinValue: 1
    MaxValue: 35

Resources:
  Subjects:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      TableName: !Sub ${TablePrefix}subjects
      BillingMode: PAY_PER_REQUEST
      DeletionProtectionEnabled: true
      PointInTimeRecoverySpecification:
        PointInTimeRecoveryEnabled: true
        RecoveryPeriodInDays: !Ref SubjectsBackupDays
      AttributeDefinitions:
        - {AttributeName: subject_id, AttributeType: S}
      KeySchema:
        - {AttributeName: subject_id, KeyType: HASH}

  Policies:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      TableName: !Sub ${TablePrefix}policies
      BillingMode: PAY_PER_REQUEST
      DeletionProtectionEnabled: true
      PointInTimeRecoverySpecification:
        PointInTimeRecoveryEnabled: true
        RecoveryPeriodInDays: !Ref BackupDays
      AttributeDefinitions:
        - {AttributeName: scope, AttributeType: S}
        - {AttributeName: purpose, AttributeType: S}
      KeySchema:
        - {AttributeName: scope, KeyType: HASH}
        - {AttributeName: purpose, KeyType: RANGE}

  Records:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      TableName: !Sub ${TablePrefix}records
      BillingMode: PAY_PER_REQUEST
      DeletionProtectionEnabled: true
      PointInTimeRecoverySpecification:
        PointInTimeRecoveryEnabled: true
        RecoveryPeriodInDays: !Ref BackupDays
      AttributeDefinitions:
        - {AttributeName: subject_id, AttributeType: S}
        - {AttributeName: record_key, AttributeType: S}
        - {AttributeName: purge_bucket, AttributeType: S}
        - {AttributeName: purge_due_at, AttributeType: "N"}
      KeySchema:
        - {AttributeName: subject_id, KeyType: HASH}
        - {AttributeName: record_key, KeyType: RANGE}
      GlobalSecondaryIndexes:
        - IndexName: records_by_purge_due
          Projection: {ProjectionType: KEYS_ONLY}
          KeySchema:
            - {AttributeName: purge_bucket, KeyType: HASH}
            - {AttributeName: purge_due_at, KeyType: RANGE}

  AuditEvents:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      TableName: !Sub ${TablePrefix}audit_events
      BillingMode: PAY_PER_REQUEST
      DeletionProtectionEnabled: true
      PointInTimeRecoverySpecification:
        PointInTimeRecoveryEnabled: true
        RecoveryPeriodInDays: !Ref BackupDays
      AttributeDefinitions:
        - {AttributeName: subject_id, AttributeType: S}
        - {AttributeName: seq, AttributeType: "N"}
      KeySchema:
        - {AttributeName: subject_id, KeyType: HASH}
        - {AttributeName: seq, KeyType: RANGE}

  Control:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      TableName: !Sub ${TablePrefix}control
      BillingMode: PAY_PER_REQUEST
      DeletionProtectionEnabled: true
      PointInTimeRecoverySpecification:
        PointInTimeRecoveryEnabled: true
        RecoveryPeriodInDays: !Ref BackupDays
      AttributeDefinitions:
        - {AttributeName: pk, AttributeType: S}
        - {AttributeName: sk, AttributeType: S}
        - {AttributeName: queue, AttributeType: S}
        - {AttributeName: due_at, AttributeType: "N"}
      KeySchema:
        - {AttributeName: pk, KeyType: HASH}
        - {AttributeName: sk, KeyType: RANGE}
      GlobalSecondaryIndexes:
        - IndexName: control_by_due
          Projection: {ProjectionType: KEYS_ONLY}
          KeySchema:
            - {AttributeName: queue, KeyType: HASH}
            - {AttributeName: due_at, KeyType: RANGE}

  RootKey:
    Type: AWS::KMS::Key
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      Description: Efface's root key. Without it, nothing in the tables can be read.
      EnableKeyRotation: true

  Receipts:
    Type: AWS::S3::Bucket
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      VersioningConfiguration: {Status: Enabled}
      PublicAccessBlockConfiguration:
        {BlockPublicAcls: true, BlockPublicPolicy: true, IgnorePublicAcls: true, RestrictPublicBuckets: true}

  Policy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      Description: Attach it to the role of Efface's ServiceAccounts.
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action:
              - dynamodb:BatchGetItem
              - dynamodb:ConditionCheckItem
              - dynamodb:DeleteItem
              - dynamodb:DescribeContinuousBackups
              - dynamodb:DescribeKinesisStreamingDestination
              - dynamodb:DescribeTable
              - dynamodb:GetItem
              - dynamodb:PutItem
              - dynamodb:Query
              - dynamodb:Scan
            Resource:
              - !GetAtt Subjects.Arn
              - !GetAtt Policies.Arn
              - !GetAtt Records.Arn
              - !GetAtt AuditEvents.Arn
              - !GetAtt Control.Arn
              # Tables that are restored under such a prefix need no change of this policy.
              - !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${TablePrefix}restored_*
          - Effect: Allow
            Action: [dynamodb:Query, dynamodb:Scan]
            Resource:
              - !Sub ${Records.Arn}/index/*
              - !Sub ${Control.Arn}/index/*
              - !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${TablePrefix}restored_*/index/*
          - Effect: Allow
            Action: [kms:Decrypt, kms:Encrypt]
            Resource: [!GetAtt RootKey.Arn]
          - Effect: Allow
            Action: [s3:GetObject, s3:PutObject]
            Resource: [!Sub "${Receipts.Arn}/*"]
          - Effect: Allow
            Action: [s3:ListBucket]
            Resource: [!GetAtt Receipts.Arn]

Outputs:
  KmsKeyId:
    Description: For rootKey.kmsKeyId
    Value: !GetAtt RootKey.Arn
  ReceiptsUrl:
    Description: For receipts.s3Url
    Value: !Sub s3://${Receipts}/receipts
  PolicyArn:
    Value: !Ref Policy
