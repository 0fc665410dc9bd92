/* verbs.c: adding and removing passphrases. */
#include "crypt.h"

#define NO_SLOT 99

struct key_choice {
    const char *key_file;
    uint64_t slot;
};

static int change_key(struct viola_node *node, struct viola_job *job,
                      const struct key_choice *choice, enum action action)
{
    const struct crypt *crypt = viola_state(node);
    bool has_slot = action == REMOVE_KEY && choice->slot != NO_SLOT;
    struct operation operation = {action, .is_typed = !choice->key_file,
                                  .slot = has_slot ? (int)choice->slot : ANY_SLOT};
    struct viola_secret *from_file = NULL;
    int err = 0;

    if (crypt->format == PLAIN)
        return viola_fail(node, EINVAL, "a plain volume has no key slots");
    if (has_slot && choice->key_file)
        return viola_fail(node, EINVAL, "give either a key file or a slot");
    if (has_slot && viola_is_one_of_several(node))
        return viola_fail(node, EINVAL,
                          "a slot may hold another key on each disk; give the key, or name one "
                          "crypt node");
    if (choice->key_file && (err = viola_secret_read(node, choice->key_file, &from_file)))
        return viola_fail(node, err, "%s; without a file, the key is read from standard input",
                          viola_reason(node));
    operation.passphrase = from_file;
    if (!choice->key_file && !has_slot)
        err = viola_secret_ask(job, action == ADD_KEY, &operation.passphrase);
    else if (choice->key_file && action == ADD_KEY)
        err = viola_secret_check_file(node, choice->key_file);
    if (!err)
        err = header_operate(node, &operation);
    if (!err)
        keys_publish(node);
    viola_secret_free(from_file);
    return err;
}

static int add_key(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    return change_key(node, job, arguments, ADD_KEY);
}

static int remove_key(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    return change_key(node, job, arguments, REMOVE_KEY);
}

#define KEY_FILE                                                                                   \
    VIOLA_PATH(struct key_choice, key_file, "holds the key; without it, standard input does")

const struct viola_verb crypt_verbs[] = {
    {"add-key", "adds a passphrase", add_key, VIOLA_PARAMS(KEY_FILE), sizeof(struct key_choice),
     .flags = VIOLA_WRITES},
    {"remove-key", "removes a passphrase, unless it is the last", remove_key,
     VIOLA_PARAMS(KEY_FILE, VIOLA_NUMBER(struct key_choice, slot,
                                         "the key's slot instead, as slot=N; 99 is none",
                                         .fallback = "99", .maximum = NO_SLOT)),
     sizeof(struct key_choice), .flags = VIOLA_WRITES},
    {0},
};
