apiVersion: v2
name: redoubt
description: An operator that runs Redis-compatible data on Kubernetes without losing it
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.33.0-0"
