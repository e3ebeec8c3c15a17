# Scrapes one node on this host. The alerts expect the job to be named "penstock".
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: penstock
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:8410"]
