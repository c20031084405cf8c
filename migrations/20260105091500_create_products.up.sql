CREATE TABLE products (
    id integer NOT NULL PRIMARY KEY,
    title varchar(120) NOT NULL,
    price_cents integer NOT NULL CHECK (price_cents >= 0)
);
