#!/bin/bash
# Stands in for a browser and its authenticator, where there is no room for Chromium.
set -euo pipefail
url=$1 key=$HOME/authenticator.pem
encoded() { basenc --base64url --wrap=0 | tr -d =; }
page=$(curl -sS "$url")
challenge=$(grep -oP 'challenge&quot;:&quot;\K[\w-]+' <<<"$page")
kind=$([[ $page == *'credentialId&quot;'* ]] && echo get || echo create)
[ -e "$key" ] || openssl ecparam -name prime256v1 -genkey -noout -out "$key"

client=$(printf '{"type":"webauthn.%s","challenge":"%s","origin":"%s"}' "$kind" "$challenge" "${url%/*}")
data() { printf localhost | openssl sha256 -binary; printf '\5\0\0\0\1'; }
signature=$({ data; printf %s "$client" | openssl sha256 -binary; } | openssl sha256 -sign "$key" | encoded)
printf '{"authenticator_data":"%s","client_data_json":"%s","signature":"%s","public_key":"%s",%s}' \
    "$(data | encoded)" "$(printf %s "$client" | encoded)" "$signature" \
    "$(openssl pkey -in "$key" -pubout -outform DER | encoded)" '"credential_id":"AA","attestation_object":"oA"' |
    curl -sS -H "Origin: ${url%/*}" --data-binary @- "$url"
