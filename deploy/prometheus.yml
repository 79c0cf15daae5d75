global:
  scrape_interval: 5s

scrape_configs:
  - job_name: servers
    static_configs:
      - targets: ["server1:9420", "server2:9420"]
  - job_name: clients
    static_configs:
      - targets: ["agent1:9420", "agent2:9420", "agent3:9420"]
    # Those that `--scale client=N` adds.
    dns_sd_configs:
      - {names: [client], type: A, port: 9420}
