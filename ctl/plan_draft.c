/* plan_draft.c: edits the text of a config file line by line, so that its layout stays. */
#include <stdlib.h>

#include "base/log.h"
#include "base/text.h"
#include "plan.h"

#define NAME_CHARACTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_.-/@"

void draft_open(struct draft *draft, const struct document *document, const struct section *with)
{
    *draft = (struct draft){document->sources};
    while (draft->source->path != with->origin.file)
        draft->source++;
    draft->newline = strstr(draft->source->text, "\r\n") ? "\r\n" : "\n";
    for (const char *at = draft->source->text; *at;) {
        size_t length = strcspn(at, "\r\n");

        length += text_after(at + length, "\r\n") ? 2 : at[length] != '\0';
        *APPEND(draft->lines, draft->count) = must_format("%.*s", (int)length, at);
        at += length;
    }
}

void draft_free(struct draft *draft)
{
    for (size_t i = 0; i < draft->count; i++)
        free(draft->lines[i]);
    free(draft->lines);
}

/* Replaces `length` bytes of the line, from `at` on. */
static void splice_line(char **line, const char *at, size_t length, const char *text)
{
    char *edited = must_format("%.*s%s%s", (int)(at - *line), *line, text, at + length);

    free(*line);
    *line = edited;
}

static bool starts_with_one_of(const char *line, const char *characters)
{
    line += text_count_blanks(line);
    return *line && strchr(characters, *line);
}

static bool is_comment(const char *line)
{
    return starts_with_one_of(line, "#;");
}

void draft_insert(struct draft *draft, const struct section *before, const char *text)
{
    size_t index = before->origin.line - 1, length;
    AUTO_FREE char *converted = NULL;
    FILE *out = open_text(&converted, &length);

    while (index && is_comment(draft->lines[index - 1]))
        index--;
    for (text += strspn(text, "\n"); *text; text++)
        fputs(*text == '\n' ? draft->newline : (char[]){*text, '\0'}, out);
    fputs(draft->newline, out);
    fclose(out);
    splice_line(&draft->lines[index], draft->lines[index], 0, converted);
}

bool draft_drop_section(struct draft *draft, const struct section *section)
{
    size_t first = section->origin.line - 1, end = section->origin.line;

    if (section->origin.file != draft->source->path)
        return false;
    if (section->entry_count)
        end = section->entries[section->entry_count - 1].origin.line;
    /* The empty line after it goes too, unless that keeps its comment from the next section. */
    if (end < draft->count && starts_with_one_of(draft->lines[end], "\r\n") &&
        !(first && is_comment(draft->lines[first - 1])))
        end++;
    while (first < end)
        *draft->lines[first++] = '\0';
    return true;
}

static const char *value_in(const char *line, const struct entry *entry)
{
    const char *value = strstr(strchr(line, '='), entry->value);

    if (!value)
        log_fatal("%s:%u: cannot edit this line; write its names without escapes",
                  entry->origin.file, entry->origin.line);
    return value;
}

void draft_add_name(struct draft *draft, const struct entry *entry, const char *name)
{
    char **line = &draft->lines[entry->origin.line - 1];
    AUTO_FREE char *added = must_format("%s %s", strchr(entry->value, ',') ? "," : "", name);

    splice_line(line, value_in(*line, entry) + strlen(entry->value), 0, added);
}

/* The name goes with the separator before it, or with the one after it if it is the first. */
void draft_drop_name(struct draft *draft, const struct entry *entry, const char *name)
{
    char **line = &draft->lines[entry->origin.line - 1];
    const char *value = value_in(*line, entry), *end = value + strlen(entry->value);
    const char *previous_end = NULL;

    for (const char *at = value; (at += strcspn(at, NAME_CHARACTERS)) < end;) {
        const char *after = at + strspn(at, NAME_CHARACTERS);
        const char *next = after + strcspn(after, NAME_CHARACTERS);

        if (text_after(at, name) != after) {
            previous_end = at = after;
            continue;
        }
        if (previous_end)
            splice_line(line, previous_end, (size_t)(after - previous_end), "");
        else if (next < end)
            splice_line(line, at, (size_t)(next - at), "");
        else
            **line = '\0';
        return;
    }
}

char *draft_text(const struct draft *draft)
{
    char *text = NULL;
    size_t length;
    FILE *out = open_text(&text, &length);

    for (size_t i = 0; i < draft->count; i++)
        fputs(draft->lines[i], out);
    fclose(out);
    return text;
}
