# kubectl apply -k deploy. A changed gateway.toml gets a new name, which restarts the pods in turn.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - kubernetes/api.yaml
  - kubernetes/worker.yaml
configMapGenerator:
  - name: rewards-gateway
    files: [gateway.toml]
images:
  - name: rewards-gateway
    newName: registry.example.com/rewards-gateway
    newTag: 0.3.0
