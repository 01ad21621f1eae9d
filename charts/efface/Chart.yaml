apiVersion: v2
name: efface
description: Stores personal data on DynamoDB, forgets it on schedule or on request, and proves that it did
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.29.0-0"
keywords: [erasure, retention, dynamodb, operator]
annotations:
  artifacthub.io/license: Apache-2.0
