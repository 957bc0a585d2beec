/* On OpenSSL. Its error queue belongs to the thread, and is left empty. */
#include "admin/acme/x509.h"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <string.h>
#include <time.h>

#include "admin/acme/libjose.h"

#define COMMON_NAME_MAX 64 /* RFC 5280, appendix A.1 */

static EVP_PKEY *read_key(const char *pem)
{
    BIO *text = BIO_new_mem_buf(pem, -1);
    EVP_PKEY *key = text ? PEM_read_bio_PrivateKey(text, NULL, NULL, "") : NULL;

    BIO_free(text);
    return key;
}

static X509 *read_leaf(const char *pem)
{
    BIO *text = BIO_new_mem_buf(pem, -1);
    X509 *leaf = text ? PEM_read_bio_X509(text, NULL, NULL, "") : NULL;

    BIO_free(text);
    return leaf;
}

json_t *x509_new_key(void)
{
    EVP_PKEY *key = EVP_EC_gen("P-256");
    BIO *text = BIO_new(BIO_s_mem());
    json_t *pem = NULL;
    char *bytes;

    if (key && text && PEM_write_bio_PrivateKey(text, key, NULL, NULL, 0, NULL, NULL)) {
        long length = BIO_get_mem_data(text, &bytes);

        pem = json_stringn(bytes, (size_t)length);
    }
    BIO_free(text);
    EVP_PKEY_free(key);
    ERR_clear_error();
    return pem;
}

/* Some CAs want a common name, and none takes a long one. */
static bool add_names(X509_REQ *request, const json_t *names)
{
    GENERAL_NAMES *list = GENERAL_NAMES_new();
    STACK_OF(X509_EXTENSION) *extensions = NULL;
    bool is_made = list, has_subject = false;

    for (size_t i = 0; is_made && i < json_array_size(names); i++) {
        const char *text = json_string_value(json_array_get(names, i));
        GENERAL_NAME *name = a2i_GENERAL_NAME(NULL, NULL, NULL, GEN_DNS, text, 0);

        is_made = name && sk_GENERAL_NAME_push(list, name) > 0;
        if (!is_made)
            GENERAL_NAME_free(name);
        if (!has_subject && strlen(text) <= COMMON_NAME_MAX)
            has_subject =
                X509_NAME_add_entry_by_NID(X509_REQ_get_subject_name(request), NID_commonName,
                                           MBSTRING_ASC, (const unsigned char *)text, -1, -1, 0);
    }
    is_made = is_made &&
              X509V3_add1_i2d(&extensions, NID_subject_alt_name, list, !has_subject, 0) > 0 &&
              X509_REQ_add_extensions(request, extensions);
    sk_X509_EXTENSION_pop_free(extensions, X509_EXTENSION_free);
    GENERAL_NAMES_free(list);
    return is_made;
}

json_t *x509_request(const char *key_pem, const json_t *names)
{
    EVP_PKEY *key = read_key(key_pem);
    X509_REQ *request = X509_REQ_new();
    unsigned char *der = NULL;
    int length = 0;

    if (key && request && add_names(request, names) && X509_REQ_set_pubkey(request, key) &&
        X509_REQ_sign(request, key, EVP_sha256()) > 0)
        length = i2d_X509_REQ(request, &der);

    json_t *encoded = length > 0 ? libjose.b64_enc(der, (size_t)length) : NULL;
    OPENSSL_free(der);
    X509_REQ_free(request);
    EVP_PKEY_free(key);
    ERR_clear_error();
    return encoded;
}

static bool has_only_certificates(const char *chain)
{
    static const char wanted[] = "-----BEGIN CERTIFICATE-----";
    BIO *text = BIO_new_mem_buf(chain, -1);
    bool is_sound = text;

    for (const char *at = chain; is_sound && (at = strstr(at, "-----BEGIN")); at++) {
        X509 *certificate = PEM_read_bio_X509(text, NULL, NULL, "");

        is_sound = certificate && strncmp(at, wanted, strlen(wanted)) == 0;
        X509_free(certificate);
    }
    BIO_free(text);
    return is_sound;
}

static int64_t ms_of(const ASN1_TIME *time)
{
    struct tm parts;

    return ASN1_TIME_to_tm(time, &parts) ? (int64_t)timegm(&parts) * 1000 : 0;
}

static const char *find_flaw(struct validity *out, X509 *leaf, const EVP_PKEY *key,
                             const json_t *names)
{
    json_t *name;
    size_t i;

    if (!key || X509_check_private_key(leaf, key) != 1)
        return "is for another key";
    json_array_foreach (names, i, name)
        if (X509_check_host(leaf, json_string_value(name), 0, 0, NULL) != 1)
            return "lacks one of the names";
    *out = (struct validity){ms_of(X509_get0_notBefore(leaf)), ms_of(X509_get0_notAfter(leaf))};
    return out->starts_ms > 0 && out->expires_ms > out->starts_ms ? NULL : "has impossible dates";
}

int x509_check_chain(struct validity *out, const char *chain, const char *key_pem,
                     const json_t *names, struct problem *problem)
{
    X509 *leaf = has_only_certificates(chain) ? read_leaf(chain) : NULL;
    EVP_PKEY *key = read_key(key_pem);
    const char *flaw = leaf ? find_flaw(out, leaf, key, names) : "is not a PEM chain";

    X509_free(leaf);
    EVP_PKEY_free(key);
    ERR_clear_error();
    return flaw ? problem_set(problem, -EPROTO, NULL, "the CA's certificate %s", flaw) : 0;
}

/* The serial number goes as in DER, where one with its top bit set begins with a zero byte. */
static json_t *encode_serial(const X509 *leaf)
{
    unsigned char *der = NULL;
    int size = i2d_ASN1_INTEGER(X509_get0_serialNumber(leaf), &der), tag, class;
    const unsigned char *content = der;
    json_t *encoded = NULL;
    long length;

    if (size > 0 && ASN1_get_object(&content, &length, &tag, &class, size) == 0)
        encoded = libjose.b64_enc(content, (size_t)length);
    OPENSSL_free(der);
    return encoded;
}

json_t *x509_renewal_id(const char *chain)
{
    X509 *leaf = chain ? read_leaf(chain) : NULL;
    const ASN1_OCTET_STRING *authority = leaf ? X509_get0_authority_key_id(leaf) : NULL;
    json_auto_t *serial = authority ? encode_serial(leaf) : NULL;
    json_auto_t *issuer = serial ? libjose.b64_enc(ASN1_STRING_get0_data(authority),
                                                   (size_t)ASN1_STRING_length(authority))
                                 : NULL;

    X509_free(leaf);
    ERR_clear_error();
    return issuer ? json_sprintf("%s.%s", json_string_value(issuer), json_string_value(serial))
                  : NULL;
}
