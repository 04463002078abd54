{#- Makes a model a materialized view of cyclic-ivm. Written by `python -m ivm.integrations.dbt`. -#}
{% materialization materialized_view, adapter='duckdb' %}
  {% if not run_query("select getvariable('ivm_plugin') is not null")[0][0] %}
    {% do exceptions.raise_compiler_error(
      "a materialized view needs the plugin; add to the profile: plugins: [{module: ivm.integrations.dbt.plugin}]"
    ) %}
  {% endif %}

  {% set view = this.incorporate(type='view') %}
  {% set existing = load_cached_relation(this) %}
  {% set options = [] %}
  {% for name, value in (config.meta_get('ivm') or {}) | dictsort %}
    {% do options.append(ivm_quote(name, '"') ~ ' = ' ~ (value if value is number else ivm_quote(value, "'"))) %}
  {% endfor %}
  {#- The stored definition is not the model's text to the letter, but it keeps this comment. -#}
  {% set mark = '/* dbt ' ~ local_md5(sql ~ options) ~ ' */' %}
  {% set stored = run_query(
    'select definition from ivm_views where lower(schema_name) = lower(' ~ ivm_quote(view.schema, "'") ~ ')'
    ~ ' and lower(name) = lower(' ~ ivm_quote(view.identifier, "'") ~ ')'
  ) %}

  {{ run_hooks(pre_hooks, inside_transaction=false) }}
  {{ run_hooks(pre_hooks, inside_transaction=true) }}
  {% if config.get('contract').enforced %}
    {% do get_assert_columns_equivalent(sql) %}
  {% endif %}

  {% if stored | length and mark in stored[0][0] and not should_full_refresh() %}
    {% call statement('main') %}refresh materialized view {{ view }}{% endcall %}
  {% else %}
    {% call statement('main') %}
      {#- Without CASCADE, so that other materialized views go on to read the new one. -#}
      {% if existing is not none and not stored | length %}drop {{ existing.type }} {{ existing }};{% endif %}
      create or replace materialized view {{ view }} {% if options %}with ({{ options | join(', ') }}){% endif %}
      as ({{ mark }}
{{ sql }}
      )
    {% endcall %}
  {% endif %}

  {% do persist_docs(view, model) %}
  {{ run_hooks(post_hooks, inside_transaction=true) }}
  {% do adapter.commit() %}
  {{ run_hooks(post_hooks, inside_transaction=false) }}
  {{ return({'relations': [view]}) }}
{% endmaterialization %}


{% macro ivm_quote(text, mark) -%}
  {{ return(mark ~ (text | string).replace(mark, mark ~ mark) ~ mark) }}
{%- endmacro %}
