-- One of every kind of object that a dump writes.
CREATE SCHEMA shop;
CREATE ROLE clerk;
CREATE ROLE trainee IN ROLE clerk;
CREATE COLLATION shop.plain (locale = 'C');
CREATE TYPE shop.mood AS ENUM ('sad', 'it''s ok', 'glad');
CREATE TYPE shop.address AS (street text COLLATE "C", zip int);
CREATE TYPE shop.span AS RANGE (subtype = float8);
CREATE DOMAIN shop.price AS numeric(10, 2) DEFAULT 0 NOT NULL CHECK (VALUE >= 0);
CREATE FUNCTION shop.code() RETURNS text LANGUAGE sql AS $sql$ SELECT 'c' $sql$;
CREATE FUNCTION shop.add(int, int) RETURNS int LANGUAGE sql IMMUTABLE RETURN $1 + $2;
CREATE AGGREGATE shop.total(int) (sfunc = shop.add, stype = int, initcond = '0');
CREATE FUNCTION shop.zip(shop.address) RETURNS int LANGUAGE sql RETURN ($1).zip;
CREATE CAST (shop.address AS int) WITH FUNCTION shop.zip(shop.address);
CREATE TEXT SEARCH DICTIONARY shop.words (template = simple, accept = false);
CREATE TEXT SEARCH CONFIGURATION shop.search (parser = default);
ALTER TEXT SEARCH CONFIGURATION shop.search ADD MAPPING FOR asciiword WITH shop.words, simple;
CREATE SEQUENCE shop.tickets START 100 INCREMENT 5;
CREATE TABLE users (
  id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, email text COLLATE shop.plain NOT NULL UNIQUE, mood shop.mood DEFAULT 'glad',
  home shop.address, shout text GENERATED ALWAYS AS (upper(email)) STORED, boss int REFERENCES users ON DELETE SET NULL);
CREATE TABLE shop.orders (
  id bigserial PRIMARY KEY, user_id int NOT NULL REFERENCES users ON DELETE CASCADE, total shop.price, code text DEFAULT shop.code(),
  mood shop.mood, detail jsonb, hours shop.span, CHECK (code <> '')) WITH (fillfactor = 90);
CREATE INDEX orders_detail ON shop.orders USING gin (detail) WHERE detail IS NOT NULL;
ALTER TABLE shop.orders ALTER detail SET STORAGE MAIN, ALTER code SET STATISTICS 50, ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON shop.orders FOR SELECT TO clerk USING (user_id > 0);
CREATE STATISTICS shop.order_facts ON user_id, code FROM shop.orders;
CREATE TABLE shop.audit (what text);
CREATE FUNCTION shop.log() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO shop.audit VALUES (TG_OP); RETURN NULL; END $$;
CREATE TRIGGER log AFTER INSERT OR UPDATE OR DELETE ON shop.orders FOR EACH ROW EXECUTE FUNCTION shop.log();
CREATE TABLE shop.events (id int, day date CHECK (day > '2000-01-01'), user_id int REFERENCES users ON DELETE CASCADE, PRIMARY KEY (id, day))
  PARTITION BY RANGE (day);
CREATE INDEX ON shop.events (user_id);
CREATE TABLE shop.events_old PARTITION OF shop.events FOR VALUES FROM (MINVALUE) TO ('2026-01-10');
CREATE TABLE shop.events_new PARTITION OF shop.events DEFAULT;
CREATE TRIGGER log AFTER DELETE ON shop.events FOR EACH ROW EXECUTE FUNCTION shop.log();
CREATE TABLE shop.notes (id int, day date, FOREIGN KEY (id, day) REFERENCES shop.events ON DELETE CASCADE);
CREATE TABLE shop.animals (name text);
CREATE TABLE shop.cats (lives int) INHERITS (shop.animals);
CREATE TABLE shop.nothing ();
CREATE TABLE shop."odd ""name""; --
\! x" ("a'b\c" text PRIMARY KEY, "$sql$" bytea, "select" float8[], t json, at timestamptz, gap interval, bits bit(3), pad char(4));
CREATE VIEW shop.spenders WITH (security_barrier) AS SELECT u.id, u.email, sum(total) FROM users u JOIN shop.orders ON user_id = u.id GROUP BY u.id;
CREATE RULE keep AS ON DELETE TO shop.spenders DO INSTEAD NOTHING;
CREATE MATERIALIZED VIEW shop.best AS SELECT * FROM shop.spenders WHERE sum > 100;
CREATE UNIQUE INDEX ON shop.best (id);
CREATE FUNCTION shop.first_user() RETURNS SETOF users LANGUAGE sql BEGIN ATOMIC SELECT * FROM users LIMIT 1; END;
COMMENT ON TABLE shop.orders IS 'It''s \ here';
COMMENT ON COLUMN users.email IS 'lower case';
COMMENT ON CONSTRAINT users_pkey ON users IS 'the key';
GRANT USAGE ON SCHEMA shop TO clerk;
GRANT SELECT, UPDATE (code) ON shop.orders TO clerk;
REVOKE ALL ON FUNCTION shop.code FROM PUBLIC;
ALTER TABLE shop.animals OWNER TO clerk;
ALTER DEFAULT PRIVILEGES IN SCHEMA shop GRANT SELECT ON TABLES TO clerk;

INSERT INTO users (email, home, boss) SELECT 'u' || g || '@x', CASE g % 3 WHEN 0 THEN ROW(NULL, NULL)::shop.address
  WHEN 1 THEN ROW('a "b"', g)::shop.address END, nullif(g / 2, 0) FROM generate_series(1, 40) g;
INSERT INTO shop.orders (user_id, total, detail, hours) SELECT 1 + g % 40, g * 1.25, jsonb_build_object('n', g), shop.span(g, g + 0.1)
  FROM generate_series(1, 200) g;
INSERT INTO shop.events SELECT g, date '2026-01-01' + g, g FROM generate_series(1, 20) g;
INSERT INTO shop.notes SELECT id, day FROM shop.events;
INSERT INTO shop.animals VALUES ('dog');
INSERT INTO shop.cats VALUES ('cat', 9);
INSERT INTO shop.nothing SELECT FROM generate_series(1, 3);
INSERT INTO shop."odd ""name""; --
\! x" VALUES (E'\uFEFF''; \\ \n\r\t\x1b[2J :x é😀', '\x00ff5c', '{NaN,-0,1e-320,Infinity,NULL,0.1}', '{"a":  1e999, "a": 2}', 'infinity', '-1 mon 2 days -3 s', '101', 'a'),
  ('', '', '[3:4]={1,2}', 'null', '0044-03-15 12:00:00.000001 BC', NULL, NULL, NULL),
  ('NULL', (SELECT string_agg(sha512(g::text::bytea), '') FROM generate_series(1, 3000) g), NULL, NULL, NULL, NULL, NULL, NULL);
SELECT nextval('shop.tickets'), lo_from_bytea(0, 'large');
REFRESH MATERIALIZED VIEW shop.best;
ALTER TABLE shop.animals ADD CONSTRAINT no_dogs CHECK (name <> 'dog') NO INHERIT NOT VALID;
