{
  "username": "XX.A",
  "password_hash": "$7$101$3kA8Ve4koyd+MxvM$SmUyfPnxV1zyJju8f3ilFCS4U5D+SegdooqIbiqRmavoebkDTy+VpvnE29PNytq3jriO5R3hJiKw9718LbwRcA==",
  "command_key": "made-up-key",
  "revoked": false,
  "format": 1
}
