name: wireless
