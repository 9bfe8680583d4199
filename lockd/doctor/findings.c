/* Prints the findings of `ringstar doctor` in columns. */
#include "lockd/doctor/findings.h"

#include <stdarg.h>
#include <stdio.h>

#define COLUMNS "%-8s %-14s "

void rs_report_finding(struct rs_report *report, enum rs_verdict verdict, const char *topic,
                       const char *format, ...)
{
    static const char *const words[RS_VERDICTS] = {"ok", "warning", "PROBLEM"};
    report->counts[verdict]++;
    printf(COLUMNS, words[verdict], topic);
    va_list arguments;
    va_start(arguments, format);
    vprintf(format, arguments);
    va_end(arguments);
    putchar('\n');
}

void rs_report_remedy(const char *format, ...)
{
    printf(COLUMNS "-> ", "", "");
    va_list arguments;
    va_start(arguments, format);
    vprintf(format, arguments);
    va_end(arguments);
    putchar('\n');
}
