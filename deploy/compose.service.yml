# The HTTP service, as two replicas on PostgreSQL. Set STREAMBAL_TOKEN and PGPASSWORD, then:
# docker compose -f deploy/compose.service.yml up --build
name: streambal-service

services:
  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: streambal
      POSTGRES_PASSWORD: ${PGPASSWORD:?}
    volumes: ["database:/var/lib/postgresql/data"]

  service:
    build: {context: .., dockerfile: deploy/Dockerfile}
    restart: on-failure
    depends_on: [postgres]
    deploy: {replicas: 2}
    command: [serve]
    environment:
      PGPASSWORD: ${PGPASSWORD:?}
      STREAMBAL_TOKEN: ${STREAMBAL_TOKEN:?}
      STREAMBAL_HOST: 0.0.0.0
      STREAMBAL_STATE: postgresql://streambal@postgres/streambal
      STREAMBAL_OUTPUT: "log-{host}.jsonl"
      STREAMBAL_COLUMNS: age,country,plan,spend
      STREAMBAL_ARMS: control=1,treatment=1
    volumes: ["logs:/home/streambal"]
    ports: ["127.0.0.1:8000-8001:8000"]

volumes:
  database:
  logs:
