{
  "username": "XX.A",
  "password_hash": "$7$101$M2hlbUhlXbYPiSy7$GB+/PxjMdqJMjahgngUtD9vxcNPs8QBDWOky8TwjcM9mc25VqKiCkkTxeIRzRs+HRfDxda9dTaQhE8a/lfCcCQ==",
  "command_key": "made-up-key",
  "revoked": false,
  "format": 1
}
