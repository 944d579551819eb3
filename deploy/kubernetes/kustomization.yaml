# An active/standby pair on your PostgreSQL and MQTT broker: kubectl apply -k deploy/kubernetes
# It needs the namespace and a Secret, which docs/how-to/deployment.md describes.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dispatcher
resources: [daemons.yaml, front.yaml]

# A generated name changes with its file, so an edit rolls the pods.
configMapGenerator:
  - {name: dispatcher, files: [dispatcher.yaml]}
  - {name: dispatcher-front, files: [haproxy.cfg]}

images:
  - {name: age-dispatcher, newName: age-dispatcher, newTag: 0.1.0}  # newName: where you pushed it
