/* cipher.c: dm-crypt's ciphers through OpenSSL. An IV counts 512-byte units at any sector size. */
#include "cipher.h"

#include <endian.h>
#include <openssl/provider.h>
#include <stdio.h>
#include <strings.h>

static const struct algorithm {
    const char *name, *mode;
    const char *openssl; /* a format that takes the bits of one key */
    size_t shortest, longest, step;
    bool is_weak;
} algorithms[] = {
    {"aes", "xts", "AES-%u-XTS", 32, 64, 32},
    {"aes", "cbc", "AES-%u-CBC", 16, 32, 8},
    {"camellia", "cbc", "CAMELLIA-%u-CBC", 16, 32, 8},
    {"blowfish", "cbc", "BF-CBC", 4, 56, 1, true},
    {"des", "cbc", "DES-CBC", 8, 8, 1, true},
    {"des3_ede", "cbc", "DES-EDE3-CBC", 24, 24, 1, true},
};

struct spec {
    const struct algorithm *algorithm;
    uint64_t iv_mask;
    bool uses_essiv;
};

static bool parse(const char *text, struct spec *spec)
{
    char name[32] = "", mode[32] = "", iv[32] = "";

    *spec = (struct spec){0};
    sscanf(text, "%31[^-]-%31[^-]-%31s", name, mode, iv);
    for (size_t i = 0; i < VIOLA_COUNT_OF(algorithms); i++)
        if (strcasecmp(name, algorithms[i].name) == 0 && strcasecmp(mode, algorithms[i].mode) == 0)
            spec->algorithm = &algorithms[i];
    spec->iv_mask = strcasecmp(iv, "plain") == 0 ? UINT32_MAX : UINT64_MAX;
    spec->uses_essiv = strcasecmp(iv, "essiv:sha256") == 0;
    return spec->algorithm &&
           (spec->uses_essiv ? spec->algorithm->longest >= 32
                             : !strcasecmp(iv, "plain") || !strcasecmp(iv, "plain64"));
}

int cipher_check(struct viola_node *node, const char *name, size_t key_length, bool allows_weak)
{
    struct spec spec;

    if (!parse(name, &spec))
        return viola_fail(node, ENOTSUP,
                          "the cipher %s is unsupported; viola-crypt(7) lists the others", name);

    const struct algorithm *algorithm = spec.algorithm;
    if (algorithm->is_weak && !allows_weak)
        return viola_fail(node, ENOTSUP, "the cipher %s is weak; 'allow-weak = yes' permits it",
                          name);
    if (key_length && (key_length < algorithm->shortest || key_length > algorithm->longest ||
                       key_length % algorithm->step))
        return viola_fail(node, ENOTSUP, "the cipher %s is unsupported with a key of %zu bits",
                          name, 8 * key_length);
    return algorithm->longest == 56 ? 32 : (int)algorithm->longest;
}

/* A separate library context keeps the legacy ciphers from the rest of the daemon. */
static OSSL_LIB_CTX *library(void)
{
    static OSSL_LIB_CTX *context;
    static OSSL_PROVIDER *providers[2];

    if (!context && (context = OSSL_LIB_CTX_new())) {
        providers[0] = OSSL_PROVIDER_load(context, "default");
        providers[1] = OSSL_PROVIDER_load(context, "legacy");
    }
    return providers[0] ? context : NULL;
}

static EVP_CIPHER_CTX *start(const struct algorithm *algorithm, const char *mode,
                             const uint8_t *key, size_t key_length, bool encrypts)
{
    char name[32];

    snprintf(name, sizeof(name), algorithm->openssl,
             (unsigned)key_length * (strcmp(mode, "xts") ? 8 : 4));
    memcpy(name + strlen(name) - 3, mode, 3);

    EVP_CIPHER *cipher = EVP_CIPHER_fetch(library(), name, NULL);
    EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
    bool is_ready = cipher && context &&
                    EVP_CipherInit_ex2(context, cipher, NULL, NULL, encrypts, NULL) &&
                    EVP_CIPHER_CTX_set_key_length(context, (int)key_length) &&
                    EVP_CipherInit_ex2(context, NULL, key, NULL, encrypts, NULL) &&
                    (strcmp(mode, "xts") == 0 || EVP_CIPHER_CTX_set_padding(context, 0));

    EVP_CIPHER_free(cipher);
    if (is_ready)
        return context;
    EVP_CIPHER_CTX_free(context);
    return NULL;
}

int cipher_open(struct viola_node *node, struct cipher *cipher, const struct volume *volume)
{
    struct viola_secret *salt = viola_secret_new(32);
    struct spec spec;
    bool is_ready =
        parse(volume->cipher, &spec) &&
        EVP_Q_digest(library(), "SHA256", NULL, volume->key, volume->key_length, salt->bytes, NULL);

    *cipher = (struct cipher){volume->sector_size, volume->iv_offset, spec.iv_mask};
    for (struct lane *lane = cipher->lanes; is_ready && lane < cipher->lanes + LANES; lane++) {
        for (int encrypts = 0; encrypts < 2; encrypts++)
            lane->directions[encrypts] = start(spec.algorithm, spec.algorithm->mode, volume->key,
                                               volume->key_length, encrypts);
        if (spec.uses_essiv)
            lane->essiv = start(spec.algorithm, "ecb", salt->bytes, salt->length, true);
        is_ready = lane->directions[0] && lane->directions[1] && (lane->essiv || !spec.uses_essiv);
    }
    viola_secret_free(salt);
    if (is_ready)
        return 0;
    cipher_close(cipher);
    return viola_fail(node, ENOTSUP,
                      "OpenSSL refuses %s with this key; an XTS key must have two different halves",
                      volume->cipher);
}

void cipher_close(struct cipher *cipher)
{
    for (struct lane *lane = cipher->lanes; lane < cipher->lanes + LANES; lane++) {
        EVP_CIPHER_CTX_free(lane->directions[0]);
        EVP_CIPHER_CTX_free(lane->directions[1]);
        EVP_CIPHER_CTX_free(lane->essiv);
        *lane = (struct lane){0};
    }
}

int cipher_run(const struct cipher *cipher, size_t lane, bool encrypts, uint64_t offset,
               const void *from, void *to, size_t length)
{
    EVP_CIPHER_CTX *context = cipher->lanes[lane].directions[encrypts],
                   *essiv = cipher->lanes[lane].essiv;

    for (size_t done = 0; done < length; done += cipher->sector_size) {
        uint64_t number[2] = {
            htole64(((offset + done) / 512 + cipher->iv_offset) & cipher->iv_mask)};
        uint8_t *iv = (uint8_t *)number;
        int count;

        if ((essiv &&
             !EVP_CipherUpdate(essiv, iv, &count, iv, EVP_CIPHER_CTX_get_block_size(essiv))) ||
            !EVP_CipherInit_ex2(context, NULL, NULL, iv, -1, NULL) ||
            !EVP_CipherUpdate(context, (uint8_t *)to + done, &count, (const uint8_t *)from + done,
                              (int)cipher->sector_size) ||
            count != (int)cipher->sector_size)
            return -EIO;
    }
    return 0;
}

/* Each further round hashes one more 'A' in front. */
int cipher_hash_passphrase(struct viola_node *node, const char *hash,
                           const struct viola_secret *passphrase, struct volume *volume)
{
    struct viola_secret *input = viola_secret_new(LONGEST_KEY + passphrase->length);
    struct viola_secret *digest = viola_secret_new(EVP_MAX_MD_SIZE);
    bool is_hashed = true;

    memset(input->bytes, 'A', LONGEST_KEY);
    memcpy(input->bytes + LONGEST_KEY, passphrase->bytes, passphrase->length);
    for (size_t round = 0, done = 0, length = 0; is_hashed && done < volume->key_length;
         round++, done += length) {
        is_hashed = EVP_Q_digest(library(), hash, NULL, input->bytes + LONGEST_KEY - round,
                                 round + passphrase->length, digest->bytes, &length) &&
                    length;
        length = viola_min(length, volume->key_length - done);
        memcpy(volume->key + done, digest->bytes, length);
    }
    viola_secret_free(digest);
    viola_secret_free(input);
    return is_hashed ? 0 : viola_fail(node, ENOTSUP, "OpenSSL has no hash named '%s'", hash);
}
