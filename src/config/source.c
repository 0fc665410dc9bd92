/* source.c: finds the config's files and brings their encoding to UTF-8. */
#include <fnmatch.h>
#include <iconv.h>
#include <string.h>

#include "base/fs.h"
#include "base/text.h"
#include "config/document.h"

/* Windows editors and PowerShell redirection save UTF-16 with a byte-order mark. */
static int convert_utf16(char **text, size_t *length)
{
    iconv_t converter = iconv_open("UTF-8", "UTF-16");
    if ((intptr_t)converter == -1)
        return -EINVAL;

    size_t in_left = *length, out_left = 2 * *length;
    char *converted = must_calloc(out_left + 1, 1), *in = *text, *out = converted;
    int err = iconv(converter, &in, &in_left, &out, &out_left) == (size_t)-1 ? -EINVAL : 0;

    iconv_close(converter);
    free(*text);
    *text = converted;
    *length = (size_t)(out - converted);
    return err;
}

static struct origin end_of(const char *path, const char *text)
{
    struct origin origin = {path, 1};

    for (; *text; text++)
        origin.line += *text == '\n';
    return origin;
}

static int read_source(struct document *document, const char *path, struct error *error)
{
    char *text;
    size_t length = 0;
    int err = read_file(path, CONFIG_MAX_FILE_BYTES, &text, &length);

    if (err == -EFBIG)
        return FAIL_AT(error, ((struct origin){path, 1}), "the file is over the limit of 4 MiB");
    if (err)
        return FAIL(error, -err, "%s: cannot read the config: %s", path, strerror(-err));

    if (text_after(text, "\xff\xfe") || text_after(text, "\xfe\xff"))
        err = convert_utf16(&text, &length);
    if (err || strlen(text) != length) {
        err = FAIL_AT(error, end_of(path, text), "this is not text; save the file as UTF-8");
        free(text);
        return err;
    }

    AUTO_FREE char *absolute = path_from(NULL, path);
    *APPEND(document->sources, document->source_count) =
        (struct source){text_intern(path), text_intern_and_free(path_directory(absolute)), text};
    return 0;
}

static int is_config_name(const struct dirent *entry)
{
    return fnmatch("*.conf", entry->d_name, FNM_PERIOD) == 0;
}

int document_read(struct document *document, const char *path, struct error *error)
{
    int err = read_source(document, path, error);
    if (err)
        return err;

    const char *slash = strrchr(path, '/');
    AUTO_FREE char *folder = must_format("%.*sconf.d", slash ? (int)(slash + 1 - path) : 0, path);
    AUTO_FREE struct dirent **names = NULL;
    int count = scandir(folder, &names, is_config_name, alphasort);

    if (count < 0 && errno != ENOENT)
        err = fail_errno(error, "%s: cannot read the folder", folder);
    for (int i = 0; i < count; i++) {
        AUTO_FREE char *extra = must_format("%s/%s", folder, names[i]->d_name);

        if (!err)
            err = read_source(document, extra, error);
        free(names[i]);
    }
    return err;
}

json_t *source_save(const struct source *source)
{
    return json_pack("{s:o, s:o, s:o}", "path", json_bytes(source->path), "directory",
                     json_bytes(source->directory), "text", json_bytes(source->text));
}

json_t *document_save(const struct document *document)
{
    json_t *sources = json_array();

    for (size_t i = 0; i < document->source_count; i++)
        json_array_append_new(sources, source_save(&document->sources[i]));
    return sources;
}

void document_add_saved(struct document *document, const json_t *sources)
{
    json_for_each (saved, sources) {
        struct source source = {json_member_interned(saved, "path"),
                                json_member_interned(saved, "directory"),
                                json_member_bytes(saved, "text")};

        if (source.path && source.directory && source.text)
            *APPEND(document->sources, document->source_count) = source;
        else
            free(source.text);
    }
}

bool documents_are_equal(const struct document *a, const struct document *b)
{
    if (a->source_count != b->source_count)
        return false;
    for (size_t i = 0; i < a->source_count; i++)
        if (strcmp(a->sources[i].text, b->sources[i].text) != 0)
            return false;
    return true;
}

void document_free(struct document *document)
{
    for (size_t i = 0; i < document->source_count; i++)
        free(document->sources[i].text);
    for (size_t i = 0; i < document->section_count; i++)
        free(document->sections[i].entries);
    free(document->sources);
    free(document->sections);
    *document = (struct document){0};
}
