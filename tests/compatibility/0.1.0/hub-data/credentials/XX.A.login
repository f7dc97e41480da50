{
  "username": "XX.A",
  "password_hash": "$7$101$RJ5YHchxCmAw4tp0$KKuK1s0bz3ncHy0vy8N0x6FDyyMlcQd/We4Z63elgIV5Wc17BXsKwMLrmHZshDV6I4/00KxlihoNlFVIaX4SgA==",
  "command_key": "made-up-key",
  "revoked": false,
  "format": 1
}
