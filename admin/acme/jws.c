/* On libjose. */
#include "admin/acme/jws.h"

#include <string.h>

#include "admin/acme/libjose.h"
#include "lb/base/secret_file.h"

#define SECRET_TEXT_MAX 1024
#define SECRET_BYTES_MIN 16
#define HMAC_BLOCK_BYTES 64

json_t *jws_new_key(void)
{
    json_auto_t *key = json_pack("{ss}", "alg", "ES256");

    return key && libjose.jwk_gen(NULL, key) ? json_incref(key) : NULL;
}

/* Only the members of RFC 7638, 3.2, since CAs compare keys in different ways. */
static json_t *public_key(const json_t *key)
{
    return json_pack("{sO sO sO sO}", "crv", json_object_get(key, "crv"), "kty",
                     json_object_get(key, "kty"), "x", json_object_get(key, "x"), "y",
                     json_object_get(key, "y"));
}

/* Takes `header`. */
static json_t *sign(const json_t *key, json_t *header, const json_t *payload)
{
    json_auto_t *signature = json_pack("{so}", "protected", header);
    json_auto_t *jws =
        json_pack("{so}", "payload", payload ? libjose.b64_enc_dump(payload) : json_string(""));

    return jws && signature && libjose.jws_sig(NULL, jws, signature, key) ? json_incref(jws) : NULL;
}

json_t *jws_sign(const json_t *key, const char *account, const char *url, const char *nonce,
                 const json_t *payload)
{
    return sign(key,
                json_pack("{ss ss ss so}", "alg", "ES256", "nonce", nonce, "url", url,
                          account ? "kid" : "jwk",
                          account ? json_string(account) : public_key(key)),
                payload);
}

json_t *jws_key_authorization(const json_t *key, const char *token)
{
    json_auto_t *thumbprint = libjose.jwk_thp(NULL, key, "S256");

    return thumbprint ? json_sprintf("%s.%s", token, json_string_value(thumbprint)) : NULL;
}

/* People also paste plain base64. libjose wants 32 bytes or more, and some CAs give fewer; HMAC
 * pads a short key with zeros to a block (RFC 2104, 2), so doing that here changes nothing. */
static json_t *decode_secret(char *text)
{
    unsigned char bytes[SECRET_TEXT_MAX] = {0};

    text += strspn(text, " \t");
    size_t length = strcspn(text, "= \t");
    if (text[length + strspn(text + length, "= \t")])
        return NULL;
    for (size_t i = 0; i < length; i++)
        text[i] = text[i] == '+' ? '-' : text[i] == '/' ? '_' : text[i];

    size_t size = libjose.b64_dec_buf(text, length, bytes, sizeof(bytes));
    if (size < SECRET_BYTES_MIN || size > sizeof(bytes))
        return NULL;
    return json_pack("{ss so}", "kty", "oct", "k",
                     libjose.b64_enc(bytes, size < HMAC_BLOCK_BYTES ? HMAC_BLOCK_BYTES : size));
}

int jws_read_secret(json_t **out, const char *path, struct problem *problem)
{
    static const char field[] = "acme.external_account.key_file";
    char text[SECRET_TEXT_MAX + sizeof("\r\n")];
    int length = secret_file_read(text, sizeof(text), path, field, problem);

    if (length < 0)
        return length;

    json_t *secret = length <= SECRET_TEXT_MAX ? decode_secret(text) : NULL;
    if (!secret)
        return problem_set(problem, -EINVAL, field,
                           "the first line of %s must be the HMAC key: %d to %d bytes in base64url",
                           path, SECRET_BYTES_MIN, SECRET_TEXT_MAX / 4 * 3);
    *out = secret;
    return 0;
}

json_t *jws_bind(const json_t *key, const char *key_id, const json_t *secret, const char *url)
{
    json_auto_t *payload = public_key(key);

    return payload
               ? sign(secret, json_pack("{ss ss ss}", "alg", "HS256", "kid", key_id, "url", url),
                      payload)
               : NULL;
}
