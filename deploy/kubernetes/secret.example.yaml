# Copy to secret.yaml and fill in, or have your secret manager make a Secret of this shape.
apiVersion: v1
kind: Secret
metadata:
  name: rewards-gateway
type: Opaque
stringData:
  STORE_URL: ""       # rediss://redis.example.com:6379
  STORE_PASSWORD: ""
  STORE_KEY: ""       # openssl rand -base64 32; back it up
  PORTAL_KEY: ""      # openssl rand -hex 24
  ADMIN_KEY: ""       # openssl rand -hex 24
  GPS_URL: ""
  GPS_TOKEN: ""
