# A demonstration: docker compose -f deploy/compose.yml up --build
name: streambal

x-streambal: &streambal
  build: {context: .., dockerfile: deploy/Dockerfile}
  restart: on-failure

services:
  kafka:
    image: apache/kafka:3.9.0
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "localhost:9092", --list]
      interval: 5s
      timeout: 20s
      retries: 20

  topic:
    image: apache/kafka:3.9.0
    depends_on:
      kafka: {condition: service_healthy}
    entrypoint: /opt/kafka/bin/kafka-topics.sh
    command: --bootstrap-server kafka:9092 --create --if-not-exists --topic users --partitions 4

  producer:
    <<: *streambal
    depends_on:
      topic: {condition: service_completed_successfully}
    entrypoint: [python, /opt/examples/produce.py, "kafka:9092", users]

  streambal:
    <<: *streambal
    depends_on:
      topic: {condition: service_completed_successfully}
    deploy: {replicas: 2}
    command: [run, "kafka://kafka:9092/users"]
    environment:
      STREAMBAL_OUTPUT: kafka://kafka:9092/assigned
      STREAMBAL_GROUP: demo
      STREAMBAL_COLUMNS: age,country,plan,spend
      STREAMBAL_ARMS: control=1,treatment=1
      STREAMBAL_ID: user
      STREAMBAL_BLOCK: shadow
      STREAMBAL_METRICS_PORT: 9464
      STREAMBAL_METRICS_HOST: 0.0.0.0

  prometheus:
    image: prom/prometheus:v2.53.3
    volumes: ["./prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:11.4.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/streambal.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
