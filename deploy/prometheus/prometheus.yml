global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - rules.yml

# One job for each experiment or pool of workers: the rules add up a job's partitions.
scrape_configs:
  - job_name: streambal
    dns_sd_configs:  # finds every replica behind the name
      - names: [streambal]
        type: A
        port: 9464
        refresh_interval: 10s
